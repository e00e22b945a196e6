import click
from tqdm import tqdm

from gpuops.backends.registry import get_backend
from gpuops.cli.common import print_table
from gpuops.conformance import suite
from gpuops.core.errors import suggestion
from gpuops.operators.declaration.record import OPERATORS

_EXAMPLES = """\b
Examples:
  gpuops check
  gpuops check --backend cupy --full
  gpuops check median_filter canny
"""


def _cell(verdict: suite.Verdict) -> str:
    if verdict.failures:
        return f"FAILED {len(verdict.failures)} of {verdict.cases}"
    return f"ok {verdict.cases}{' k' if verdict.kernels else '  '}"


@click.command(epilog=_EXAMPLES)
@click.argument("operators", nargs=-1)
@click.option(
    "--backend",
    "backends",
    metavar="NAME",
    multiple=True,
    help="By default all that work. May be repeated.",
)
@click.option("--full", is_flag=True, help="Every dtype, layout, mode and method. Takes minutes.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Draw other cases.")
def command(operators: tuple[str, ...], backends: tuple[str, ...], full: bool, seed: int) -> None:
    """Check each backend against the portable definitions."""
    for name in operators:
        if name not in OPERATORS:
            raise ValueError(f"there is no operator {name!r}.{suggestion(name, OPERATORS)}")
    targets = list(dict.fromkeys(backends)) or suite.targets()
    for target in targets:
        if target != suite.STRICT:
            click.echo(f"{target}: {get_backend(target).describe()}")
    names = tqdm(operators or sorted(OPERATORS), unit="operator", leave=False, disable=None)
    verdicts = {name: suite.check(OPERATORS[name], targets, full, seed) for name in names}
    click.echo()
    print_table(
        [
            ("operator", *targets),
            *((name, *map(_cell, row.values())) for name, row in verdicts.items()),
        ]
    )
    failures = [
        f"{target}: {text}"
        for row in verdicts.values()
        for target, verdict in row.items()
        for text in verdict.failures
    ]
    count = sum(verdict.cases for row in verdicts.values() for verdict in row.values())
    click.echo(
        "\n".join(
            [
                "\nk: kernels ran",
                *failures,
                f"{count - len(failures)} of {count} cases agree",
            ]
        )
    )
    raise SystemExit(1 if failures else 0)
