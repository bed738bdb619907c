"""`xdarn reconstruct`: one analysis for each time from one prior, from files to files."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from xdarn.cli import ensemble_options, observation_options, options
from xdarn.cli.assimilate import _Command, _one_or_all
from xdarn.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_YEARS: dict[str, Any] = {"type": int, "nargs": 2, "metavar": "FIRST LAST"}


class _Reconstruct(_Command):
    first = ("obs", "output", "radius", "index", "percentile", "overwrite")


@click.command("reconstruct", cls=_Reconstruct, short_help="Analyse one prior at many times.")
@click.argument("ensemble", nargs=-1, required=True, metavar="PRIOR...")
@click.option("--obs", required=True, multiple=True, metavar="FILE", help="Observations, or the records.")
@options.output
@click.option(
    "--index",
    multiple=True,
    metavar="NAME[,KEY=FIRST:LAST...]",
    help="An area mean to keep, as in nino34,lat=-5:5,lon=190:240; variable=NAME says of what.",
)
@click.option("--percentile", type=float, multiple=True, metavar="NUMBER", help="One to keep of each field.")
@click.option("--anomalies", is_flag=True, help="The prior is the yearly anomalies of the runs in PRIOR.")
@click.option("--season", metavar="MONTHS", help="With --anomalies, as in 6,7,8; -12 is the December before.")
@click.option("--target", metavar="FILE", help="A gridded record to calibrate and validate against.")
@click.option("--calibration", **_YEARS, help="--obs holds records, to be fitted over these years.")
@click.option(
    "--significance",
    type=float,
    metavar="P",
    help="Leave out records with a larger p-value; 0.05 by default.",
)
@click.option("--validation", **_YEARS, help="The years to score.")
@click.option("--years", **_YEARS, help="The years to reconstruct; by default all that are observed.")
@click.option("--repeats", type=int, default=1, metavar="N", help="How often all is done.")
@click.option("--members", type=int, metavar="N", help="How many each repeat draws from the prior.")
@click.option("--withhold", type=float, default=0.0, metavar="FRACTION", help="Of the sites, in each repeat.")
@click.option(
    "--climatology", multiple=True, metavar="FILE", help="Model states, for a filter that needs them."
)
@options.overwrite
@options.scheduler
@ensemble_options.options
@observation_options.options
def command(
    ensemble: tuple[str, ...],
    obs: tuple[str, ...],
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

    With --anomalies, the target's are taken from the years of --calibration. Run again, the same command
    resumes. A TOML file for `xdarn run` has further settings, such as other reference periods.
    """
    import xdarn
    from xdarn.cli import filter_options, operator_options
    from xdarn.io.climatology import open_climatology
    from xdarn.reconstruction.records import if_calibrated
    from xdarn.reconstruction.years import target_anomalies

    own = ("output", "validation", "years", "repeats", "members", "withhold", "overwrite")
    given = {name: flags.pop(name) for name in own}
    given |= {"indices": dict(map(_region, index)), "percentiles": percentile}
    if len(given["indices"]) < len(index):
        raise InputError("two of --index have the same name")
    given["operator"] = operator_options.take(flags)
    if calibration and (not target or len(obs) > 1 or observation_settings):
        raise InputError(
            "--calibration needs --target and one file of records, and no flags for reading those"
        )
    if anomalies and ensemble_settings.keys() - {"variables"}:
        raise InputError("of the flags for reading an ensemble, only --state-variables goes with --anomalies")
    if (season and not anomalies) or (significance is not None and not calibration):
        raise InputError("--season goes with --anomalies, and --significance with --calibration")
    yearly: dict[str, Any] = {"season": _months(season)} if season else {}
    screening: dict[str, Any] = {} if significance is None else {"significance": significance}
    settings = filter_options.parsed(flags)
    with options.connected(scheduler):
        read: Any = xdarn.yearly_anomalies if anomalies else xdarn.open_ensemble
        prior = read(_one_or_all(ensemble), **ensemble_settings, **yearly)
        if target and anomalies:
            target = target_anomalies(target, reference=calibration, **yearly)
        observations: xr.Dataset | None
        if calibration:
            observations = xdarn.calibrate_records(obs[0], target, calibration, **screening)
        elif (observations := if_calibrated(obs[0]) if len(obs) == 1 else None) is None:
            observations = observation_options.read(_one_or_all(obs), observation_settings)
        archive = open_climatology(_one_or_all(climatology), **ensemble_settings) if climatology else None
        filter = filter_options.build(settings, archive)
        click.echo(repr(xdarn.reconstruct(filter, prior, observations, target=target, **given)))
    click.echo(f"results: {given['output']}")


def _months(text: str) -> list[int]:
    try:
        return [int(month) for month in text.split(",")]
    except ValueError:
        raise InputError(f"--season {text}: give months by their numbers, as in 6,7,8") from None


def _region(text: str) -> tuple[str, dict[str, Any]]:
    name, *items = (item.strip() for item in text.split(","))
    try:
        pairs = dict(item.split("=") for item in items)
        return name, {k: v if k == "variable" else [*map(float, v.split(":"))] for k, v in pairs.items()}
    except ValueError:
        raise InputError(
            f"--index {text}: give a name and ranges, as in nino34,lat=-5:5,lon=190:240"
        ) from None
