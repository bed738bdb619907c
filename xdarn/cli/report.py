"""`xdarn report`: a page that sums up a folder of results."""

from __future__ import annotations

import click

from xdarn.cli import options


@click.command("report")
@click.argument("folder", metavar="DIR")
@options.overwrite
def command(folder: str, overwrite: bool) -> None:
    """Write DIR/report.html: a verdict and pictures.

    DIR is the output folder of an analysis, a run, a sweep or `xdarn reproduce`. An earlier report is
    replaced; any other file of that name only with --overwrite.
    """
    from xdarn.report.page import publish

    path, content = publish(folder, overwrite)
    # The verdict may quote names from files, which must not send control characters to the terminal.
    click.echo("".join(character if character.isprintable() else " " for character in content.verdict))
    click.echo(f"wrote {path}")
