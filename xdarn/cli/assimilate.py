"""`xdarn assimilate`: one analysis, from files to files."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from xdarn.cli import ensemble_options, observation_options, options
from xdarn.cli.filter_command import FilterCommand
from xdarn.cli.options import path_or_paths
from xdarn.errors import warn

if TYPE_CHECKING:
    from xdarn.analysis.result import Analysis
    from xdarn.filters.base import Filter

#: The classes of inflation and nudging that the summary mentions, and the words for each.
_ADDITIONS = {
    "AdaptiveInflation": "adaptive inflation",
    "AdditiveInflation": "additive inflation",
    "ResidualNudging": "residual nudging",
    "ResidualProjection": "residual projection",
}


class _AssimilateCommand(FilterCommand):
    main_options = ("obs", "output", "radius", "climatology", "restart", "overwrite")


@click.command("assimilate", cls=_AssimilateCommand, short_help="Analyse an ensemble with observations.")
@click.argument("ensemble", nargs=-1, required=True)
@click.option("--obs", required=True, multiple=True, metavar="FILE", help="Observations; may be repeated.")
@options.output
@click.option(
    "--climatology",
    multiple=True,
    metavar="FILE",
    help="An archive of model states, along members or time: a file, a quoted pattern, or the flag repeated.",
)
@click.option(
    "--previous",
    metavar="DIR",
    help="The folder of the previous analysis, to carry on from what it learnt, such as adaptive inflation.",
)
@click.option(
    "--window",
    metavar="LENGTH[,AFTER]",
    help=(
        "Use only observations near the state's time: in a period centred on it, as in 6h, or from so long "
        "before it to so long after it, as in 4h,2h."
    ),
)
@click.option(
    "--restart", is_flag=True, help="Also write each member to DIR/restart, in the form of its input file."
)
@click.option(
    "--increments",
    is_flag=True,
    help="Also write each member's analysis less its prior to DIR/increments, for a model to apply itself.",
)
@click.option(
    "--format",
    type=click.Choice(["netcdf", "zarr"]),
    default="netcdf",
    help="Write DIR/analysis.nc (the default) or DIR/analysis.zarr.",
)
@options.overwrite
@options.scheduler
@ensemble_options.options
@observation_options.options
def command(
    ensemble: tuple[str, ...],
    obs: tuple[str, ...],
    output: str,
    climatology: tuple[str, ...],
    previous: str | None,
    window: str | None,
    restart: bool,
    increments: bool,
    format: str,
    overwrite: bool,
    scheduler: str | None,
    ensemble_settings: dict[str, Any],
    observation_settings: dict[str, Any],
    **flags: Any,
) -> None:
    """Analyse ENSEMBLE with observations, and write DIR/analysis.nc and DIR/diagnostics.nc.

    ENSEMBLE is one file or Zarr store that holds all the members, or one for each member. With --radius and
    --climatology, the filter is the LETKF with adaptive inflation and residual nudging.
    """
    from xdarn.analysis.result import Analysis, check_output
    from xdarn.cli import filter_options, operator_options
    from xdarn.io.atomic import check_writable
    from xdarn.io.climatology import open_climatology
    from xdarn.io.ensemble import open_ensemble, open_state
    from xdarn.io.increments import increment_paths, write_increments

    operator = operator_options.take_operator(flags)
    filter_settings = filter_options.parse_flags(flags)
    with options.connected(scheduler):
        if filter_options.filter_name(filter_settings) == "enoi":  # which can analyse a single state
            prior = open_state(path_or_paths(ensemble), **ensemble_settings)
        else:
            prior = open_ensemble(path_or_paths(ensemble), **ensemble_settings)
        observations = observation_options.read(path_or_paths(obs), observation_settings)
        input_files = [*prior.encoding["sources"], *observations.encoding["sources"]]
        archive = None
        if climatology:
            archive = open_climatology(path_or_paths(climatology), **ensemble_settings)
            input_files += archive.encoding["sources"]

        filter = filter_options.build_filter(filter_settings, archive)
        # An output that cannot be written is refused now, before the work.
        restart_files = check_output(output, format, prior if restart else None, overwrite, input_files)
        increment_folder = Path(output) / "increments"
        increment_files = increment_paths(prior, increment_folder) if increments else []
        check_writable(increment_files, overwrite, input_files)

        analysis = filter.assimilate(prior, observations, operator, previous=previous, window=window)
        write = analysis.to_zarr if format == "zarr" else analysis.to_netcdf
        write(output, overwrite=overwrite, restart=restart)
        if increments:  # from the file, so that a lazy analysis is not computed again
            write_increments(prior, Analysis.open(output).ensemble, increment_folder, overwrite=overwrite)

    _print_summary(analysis, filter, output)
    if restart_files:
        click.echo(f"wrote {len(restart_files)} restart file(s) in {Path(output) / 'restart'}")
    if increment_files:
        click.echo(f"wrote {len(increment_files)} increment file(s) in {increment_folder}")


def _print_summary(analysis: Analysis, filter: Filter, output: str) -> None:
    """Print what the analysis did. The diagnostics are read from their file, since they may be lazy."""
    from xdarn.analysis.measure import broken_bound_warnings
    from xdarn.analysis.result import result_paths, summary
    from xdarn.io.netcdf import read_result

    analysis_path, diagnostics_path = result_paths(output)
    with read_result(diagnostics_path) as diagnostics:
        # A lazy analysis was measured only as it was written, so it has not yet warned of broken bounds.
        if analysis.diagnostics["analysis"].chunks is not None:
            for message in broken_bound_warnings(diagnostics):
                warn(message)
        counts_line, residual_line, *other_lines = summary(diagnostics)

    click.echo(counts_line)
    click.echo(f"{_filter_in_words(filter)}: {residual_line}")
    for line in other_lines:
        click.echo(line)
    click.echo(f"wrote {analysis_path}, {diagnostics_path}")


def _filter_in_words(filter: Filter) -> str:
    """Return the filter and its additions, as in "LETKF with adaptive inflation and residual nudging"."""
    class_names = [type(filter.inflation).__name__, type(filter.nudging).__name__]
    additions = [_ADDITIONS[name] for name in class_names if name in _ADDITIONS]
    if not additions:
        return type(filter).__name__
    return f"{type(filter).__name__} with {' and '.join(additions)}"
