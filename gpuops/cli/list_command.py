import click

from gpuops.cli.common import print_table
from gpuops.core.errors import suggestion
from gpuops.operators.declaration.record import OPERATORS


@click.command(
    epilog="\b\nExamples:\n  gpuops list\n  gpuops list tophat\n  gpuops list lulu.smooth"
)
@click.argument("word", default="")
def command(word: str) -> None:
    """List the operators, those that mention WORD, or all about one."""
    word = word.strip().lower()
    if word in OPERATORS:
        click.echo(f"{OPERATORS[word].usage}\n\n{OPERATORS[word].function.__doc__}")
        return
    found = [
        each for name, each in sorted(OPERATORS.items()) if word in f"{name} {each.summary}".lower()
    ]
    if not found:
        raise ValueError(f"no operator mentions {word!r}.{suggestion(word, OPERATORS)}")
    rows = [(each.name if each.chains else f"{each.name} *", each.summary) for each in found]
    print_table(rows, text_columns=2)
    if not all(each.chains for each in found):
        click.echo("\n* not from one image to one image, so for Python and not for pipelines")
