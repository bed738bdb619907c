"""`xdarn reproduce`: the table and the figure of Luo and Hoteit (2013)."""

from __future__ import annotations

from pathlib import Path

import click

from xdarn.cli import options


@click.command()
@click.option(
    "--seeds",
    type=click.IntRange(min=1),
    metavar="N",
    default=30,
    show_default=True,
    help="How many runs to make of each case.",
)
@click.option(
    "-o",
    "--output",
    metavar="DIR",
    default="xdarn-paper",
    show_default=True,
    help="The folder to write into.",
)
@click.option(
    "--workers",
    type=click.IntRange(min=1),
    metavar="N",
    help="How many processes to use. Default: one for each core.",
)
@options.overwrite
@options.scheduler
def command(seeds: int, output: str, workers: int | None, overwrite: bool, scheduler: str | None) -> None:
    """Repeat the experiment of Luo and Hoteit (2013).

    Prints its table beside the paper's, and writes table1.nc, figure1.png and figure1.nc. If it is run again
    with the same seeds, it resumes unfinished work and leaves finished work as it is.
    """
    from xdarn.experiments import paper
    from xdarn.plot.paper import save_paper_figure

    with options.connected(scheduler):
        result = paper.reproduce(seeds, output, save_paper_figure, overwrite, workers)
    click.echo(paper.comparison_table(result))
    click.echo(f"\ntable: {Path(output, paper.TABLE_FILE)}\nfigure: {Path(output, paper.FIGURE_FILE)}")
