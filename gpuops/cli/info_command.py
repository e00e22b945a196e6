import platform

import click
import numpy as np

import gpuops
from gpuops.backends.registry import backend_names, get_backend
from gpuops.cli.common import print_table


def _state(name: str) -> tuple[str, str]:
    try:
        return "available", get_backend(name).describe()
    except gpuops.BackendError as error:
        return "unavailable", " ".join(str(error).partition("cannot run: ")[2].split())


@click.command(epilog="\b\nExample:\n  gpuops info")
def command() -> None:
    """Show the backends and devices, and why one is unavailable."""
    click.echo(
        f"gpuops {gpuops.__version__}, Python {platform.python_version()}, NumPy {np.__version__}\n"
    )
    print_table([(name, *_state(name)) for name in backend_names()], text_columns=3)
    click.echo(f"\nauto chooses {get_backend('auto').name}")
