"""The `gpuops` command. Exit status: 0 all done, 1 some files or checks failed, 2 bad usage."""

import importlib
import logging
import sys
from typing import Any

import click

import gpuops
from gpuops.core.errors import suggestion

_COMMANDS = ("demo", "run", "measure", "preview", "dpt", "list", "info", "check", "bench", "warm")
_INTERRUPTED = 130
_EXAMPLES = """\b
Examples:
  gpuops demo
  gpuops run "median_filter(size=3) | lulu.smooth(n=8)" photos/ out/
  gpuops measure "binarize(otsu) | fill_holes" photos/ objects.csv
  gpuops list median
  gpuops check --backend cupy
"""


class _Commands(click.Group):
    """Imports only the command that is run, and turns expected errors into one line."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in _COMMANDS:
            ctx.fail(f"No such command {cmd_name!r}.{suggestion(cmd_name, _COMMANDS)}")
        return importlib.import_module(f"{__name__}.{cmd_name}_command").command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly
        except (
            ValueError,
            TypeError,
            OSError,
            ImportError,
            MemoryError,
            gpuops.BackendError,
        ) as error:
            caller, _, rest = str(error).partition(": ")
            click.echo(
                f"gpuops: {rest if caller.startswith('Pipeline') else error or 'out of memory'}",
                err=True,
            )
            ctx.exit(2)
        except KeyboardInterrupt:
            resumes = ctx.invoked_subcommand in ("run", "measure")
            hint = "; run again with --resume to finish" if resumes else ""
            click.echo(f"gpuops: interrupted{hint}", err=True)
            ctx.exit(_INTERRUPTED)


@click.group(
    cls=_Commands, epilog=_EXAMPLES, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(gpuops.__version__, prog_name="gpuops", message="%(prog)s %(version)s")
def main() -> None:
    """Exact, fast image operators on the CPU or a CUDA GPU."""
    # A broken file is reported once, by us. Any name must be printable, whatever the locale.
    for library in ("tifffile", "imagecodecs"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
