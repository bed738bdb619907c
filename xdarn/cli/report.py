"""`xdarn report`."""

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
    click.echo("".join(c if c.isprintable() else " " for c in content.verdict))
    click.echo(f"wrote {path}")
