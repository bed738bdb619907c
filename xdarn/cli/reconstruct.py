"""`xdarn reconstruct`: one analysis for each time from one prior, from files to files.

"Records" are long series at sites, such as tree rings. They are calibrated against a "target", a gridded
record of the recent past, to turn them into observations.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from xdarn.cli import ensemble_options, observation_options, options
from xdarn.cli.filter_command import FilterCommand
from xdarn.cli.options import only_given, path_or_paths
from xdarn.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from xdarn.cycling.run import Run

#: The keywords of a flag that takes a first and a last year.
_YEARS: dict[str, Any] = {"type": int, "nargs": 2, "metavar": "FIRST LAST"}
#: The flags that go to `xdarn.reconstruct` as they are.
_PASSED_ON = ("validation", "years", "repeats", "members", "withhold", "overwrite")


class _ReconstructCommand(FilterCommand):
    main_options = ("obs", "output", "radius", "index", "percentile", "overwrite")


@click.command("reconstruct", cls=_ReconstructCommand, short_help="Analyse one prior at many times.")
@click.argument("ensemble", nargs=-1, required=True, metavar="PRIOR...")
@click.option(
    "--obs",
    required=True,
    multiple=True,
    metavar="FILE",
    help="Observations, or with --calibration the records to calibrate.",
)
@options.output
@click.option(
    "--index",
    multiple=True,
    metavar="NAME[,KEY=FIRST:LAST...]",
    help=(
        "An area mean to keep, as in nino34,lat=-5:5,lon=190:240. Add variable=NAME if the state has several "
        "variables. May be repeated."
    ),
)
@click.option(
    "--percentile",
    type=float,
    multiple=True,
    metavar="NUMBER",
    help="A percentile of the members to keep for each field, as in 95; may be repeated.",
)
@click.option(
    "--anomalies", is_flag=True, help="Take as the prior the yearly anomalies of the runs in PRIOR."
)
@click.option(
    "--season",
    metavar="MONTHS",
    help="With --anomalies, the months to average, as in 6,7,8. -12 is December of the year before.",
)
@click.option("--target", metavar="FILE", help="A gridded record to calibrate and validate against.")
@click.option("--calibration", **_YEARS, help="Fit the records in --obs to --target over these years.")
@click.option(
    "--significance",
    type=float,
    metavar="P",
    help="With --calibration, leave out records whose fit has a larger p-value. Default: 0.05.",
)
@click.option("--validation", **_YEARS, help="The years in which to score the result against --target.")
@click.option("--years", **_YEARS, help="The years to reconstruct. Default: all that are observed.")
@click.option(
    "--repeats",
    type=int,
    default=1,
    metavar="N",
    help="How many times to make the reconstruction; the repeats' members are pooled. Default: 1.",
)
@click.option(
    "--members",
    type=int,
    metavar="N",
    help="How many members each repeat draws from the prior. Default: all.",
)
@click.option(
    "--withhold",
    type=float,
    default=0.0,
    metavar="FRACTION",
    help="The fraction of the sites that each repeat leaves out, to be scored on them. Default: 0.",
)
@click.option(
    "--climatology",
    multiple=True,
    metavar="FILE",
    help="An archive of model states, for a filter that needs one.",
)
@options.overwrite
@options.scheduler
@ensemble_options.options
@observation_options.options
def command(
    ensemble: tuple[str, ...],
    obs: tuple[str, ...],
    output: str,
    index: tuple[str, ...],
    percentile: tuple[float, ...],
    anomalies: bool,
    season: str | None,
    target: Any,
    calibration: tuple[int, int] | None,
    significance: float | None,
    climatology: tuple[str, ...],
    scheduler: str | None,
    ensemble_settings: dict[str, Any],
    observation_settings: dict[str, Any],
    **flags: Any,
) -> None:
    """Analyse PRIOR once for each time of the observations, and write the run to DIR.

    With --anomalies, the target is turned into anomalies too, from its mean over the years of --calibration.
    If the same command is run again, it resumes. A TOML file for `xdarn run` has further settings, such as
    other reference periods.
    """
    import xdarn
    from xdarn.cli import filter_options, operator_options
    from xdarn.io.climatology import open_climatology
    from xdarn.reconstruction.years import target_anomalies

    # Once these and the operator's flags are taken out, `flags` holds just the filter's.
    passed_on = {name: flags.pop(name) for name in _PASSED_ON}
    indices = _parse_indices(index)
    operator = operator_options.take_operator(flags)

    if calibration and (not target or len(obs) > 1):
        raise InputError("--calibration needs --target and one file of records")
    if anomalies and ensemble_settings.keys() - {"variables"}:
        raise InputError("of the flags for reading an ensemble, only --state-variables goes with --anomalies")
    if (season and not anomalies) or (significance is not None and not calibration):
        raise InputError("--season goes with --anomalies, and --significance with --calibration")
    season_settings: dict[str, Any] = {"season": _parse_months(season)} if season else {}
    filter_settings = filter_options.parse_flags(flags)

    with options.connected(scheduler):
        if anomalies:
            prior = xdarn.yearly_anomalies(path_or_paths(ensemble), **ensemble_settings, **season_settings)
            if target:
                target = target_anomalies(target, reference=calibration, **season_settings)
        else:
            prior = xdarn.open_ensemble(path_or_paths(ensemble), **ensemble_settings)

        if calibration:
            screening = only_given({"significance": significance})
            observations = xdarn.calibrate_records(
                obs[0], target, calibration, **screening, **observation_settings
            )
        else:
            observations = _read_observations(obs, observation_settings)

        archive = None
        if climatology:
            archive = open_climatology(path_or_paths(climatology), **ensemble_settings)
        filter = filter_options.build_filter(filter_settings, archive)
        run = xdarn.reconstruct(
            filter,
            prior,
            observations,
            operator,
            percentiles=percentile,
            indices=indices,
            target=target,
            output=output,
            **passed_on,
        )
        click.echo(summary_of(run))
    click.echo(f"results: {output}")


def summary_of(run: Run) -> str:
    """Return what a command prints of a reconstruction: its overview, and any radii that it chose."""
    from xdarn.reconstruction.chosen_radii import describe_radii

    lines = [repr(run)]
    lines += [f"  {'chosen':15}{phrase}" for phrase in describe_radii(run.diagnostics)]
    return "\n".join(lines)


def _read_observations(paths: tuple[str, ...], settings: dict[str, Any]) -> xr.Dataset:
    """Return the observations in `paths`, which may also be one file of calibrated records."""
    from xdarn.reconstruction.records import as_calibrated_records

    if len(paths) == 1:
        records = as_calibrated_records(paths[0])
        if records is not None:
            return records
    return observation_options.read(path_or_paths(paths), settings)


def _parse_months(text: str) -> list[int]:
    try:
        return [int(month) for month in text.split(",")]
    except ValueError:
        raise InputError(f"--season {text}: give months by their numbers, as in 6,7,8") from None


def _parse_indices(texts: tuple[str, ...]) -> dict[str, Any]:
    """Return the region of each --index by its name."""
    indices = dict(_parse_index(text) for text in texts)
    if len(indices) < len(texts):
        raise InputError("two of --index have the same name")
    return indices


def _parse_index(text: str) -> tuple[str, dict[str, Any]]:
    """Return the name and the region in a text such as "nino34,lat=-5:5,variable=sst"."""
    name, *items = (item.strip() for item in text.split(","))
    region: dict[str, Any] = {}
    try:
        for item in items:
            key, value = item.split("=")
            if key == "variable":
                region[key] = value
            else:
                region[key] = [float(end) for end in value.split(":")]
    except ValueError:
        raise InputError(
            f"--index {text}: give a name and ranges, as in nino34,lat=-5:5,lon=190:240"
        ) from None
    return name, region
