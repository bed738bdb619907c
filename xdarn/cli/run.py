"""`xdarn run`: the experiment that a TOML file describes."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import click

from xdarn.cli import options

#: The scores of a sweep that are printed, if it has them.
_PRINTED_SCORES = ("rmse_analysis", "spread_analysis", "rmse_smoothed")
_MAX_PRINTED_ROWS = 60
_EXIT_MODEL_FAILED = 1


@click.command(short_help="Run the experiment that a TOML file describes.")
@click.argument("experiment", metavar="EXPERIMENT.toml")
@click.option(
    "-o", "--output", metavar="DIR", help="The folder to write into, in place of the file's `output`."
)
@click.option(
    "--workers",
    type=click.IntRange(min=1),
    metavar="N",
    help="How many runs or members to compute at once. Default: one for each core.",
)
@options.overwrite
@options.scheduler
def command(
    experiment: str, output: str | None, workers: int | None, overwrite: bool, scheduler: str | None
) -> None:
    """Run a twin experiment, a sweep, a cycle on files, a calibration or a reconstruction.

    If it is run again with the same settings, it resumes unfinished work and leaves finished work as it is.
    """
    from xdarn.cli.reconstruct import summary_of
    from xdarn.cycling.run import Run
    from xdarn.models import ModelError
    from xdarn.reconstruction.config import AnyExperiment

    planned = AnyExperiment(experiment)
    try:
        with options.connected(scheduler):
            result = planned.run(output, overwrite, workers)
    except ModelError as error:
        message = f"error: {error}"
        finished_cycles = 0 if error.run is None else error.run.mean.sizes["time"]
        if finished_cycles:
            message += f". The {finished_cycles} cycle(s) before it are kept, and the same command resumes"
        click.echo(message, err=True)
        sys.exit(_EXIT_MODEL_FAILED)

    if planned.kind == "sweep":
        click.echo(_table_of_medians(result))
    elif planned.kind == "reconstruction":
        assert isinstance(result, Run)
        click.echo(summary_of(result))
    else:
        click.echo(repr(result))
        if isinstance(result, Run) and result.forecasts is not None:
            click.echo(_table_of_forecast_errors(result))
    click.echo(f"results: {planned.output}")


def _table_of_forecast_errors(run: Any) -> str:
    """Return the RMSE of a run's forecasts and their rivals, with a row for each instrument and lead."""
    from xdarn.diagnostics.leads import by_lead, format_lead

    rmse = by_lead(run)["rmse"]
    if not rmse.size:
        return "no observation could be compared with a forecast"
    table = rmse.assign_coords(lead=list(map(format_lead, rmse["lead"].values))).to_series()
    table = table.unstack("source", sort=False)
    text = table.to_string(float_format="{:.3g}".format, na_rep="-", max_rows=_MAX_PRINTED_ROWS)
    return f"RMSE against the observations\n{text}"


def _table_of_medians(sweep: Any) -> str:
    """Return a table with a row for each combination of settings: its median scores, and its overflows."""
    scores = sweep[[name for name in _PRINTED_SCORES if name in sweep]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a row in which every run overflowed has no median
        medians = scores.median("seed")
    medians["overflows"] = sweep["diverged"].sum("seed")
    if not medians.dims:  # only the seed varied, and a table needs an index
        medians = medians.expand_dims(sweep=[""])

    table = medians.to_dataframe()
    text = table.to_string(float_format="{:.3f}".format, na_rep="-", max_rows=_MAX_PRINTED_ROWS)
    return f"medians over {sweep.sizes['seed']} seed(s)\n{text}"
