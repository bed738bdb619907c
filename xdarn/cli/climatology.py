"""`xdarn climatology`: a compact climatology from an archive or a model run."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import click

from xdarn.cli import ensemble_options, options
from xdarn.errors import InputError, suggest


@click.command("climatology", short_help="Make a climatology from an archive or a built-in model.")
@click.argument("archive", nargs=-1)
@click.option(
    "-o", "--output", required=True, metavar="FILE", help="The NetCDF file, or NAME.zarr, to write."
)
@click.option(
    "--members",
    type=int,
    help="The most members to keep. Default: enough to lose nothing, or 100 for a state of over 1000 values.",
)
@ensemble_options.options
@click.option(
    "--model",
    metavar="NAME",
    help="Run lorenz63, lorenz96, lorenz96-two-scale or kuramoto-sivashinsky instead of reading an archive.",
)
@click.option(
    "--set", "changes", metavar="NAME=VALUE", multiple=True, help="A model setting, as in forcing=6."
)
@click.option("--steps", type=int, help="Model steps in all. Default: 100000.")
@click.option("--every", type=int, help="Model steps between samples. Default: 1.")
@click.option("--segments", type=int, help="Independent runs to share the steps among. Default: 1.")
@click.option("--spin-up", type=int, help="Uncounted steps at the start of each run. Default: 500.")
@click.option("--seed", type=int, help="The seed of the runs' starting states. Default: 0.")
@options.overwrite
@options.scheduler
def command(
    archive: tuple[str, ...],
    output: str,
    members: int | None,
    ensemble_settings: dict[str, Any],
    model: str | None,
    changes: tuple[str, ...],
    overwrite: bool,
    scheduler: str | None,
    **run: int | None,
) -> None:
    """Write a small ensemble that has the mean and covariance of many model states.

    The states come from ARCHIVE (files or a pattern, with steps along time or in a file each), or from a
    free run of --model. Give the result to `xdarn assimilate --climatology`.
    """
    run_settings = {name: value for name, value in run.items() if value is not None}
    _check_source(archive, ensemble_settings, model, [*run_settings, *(["set"] if changes else [])])

    from xdarn.climatology.archive import archive_climatology
    from xdarn.climatology.model_run import model_climatology
    from xdarn.io.atomic import check_writable
    from xdarn.io.netcdf import write_datasets
    from xdarn.io.paths import member_files

    check_writable([output], overwrite, member_files(archive) if archive else ())
    with options.connected(scheduler):
        if model is None:
            climatology = archive_climatology(archive, members, **ensemble_settings)
            settings = {"archive": list(archive), **ensemble_settings}
        else:
            climatology = model_climatology(_model(model, changes), members=members, **run_settings)
            settings = {"model": model, "set": list(changes), "seed": 0, **run_settings}
        provenance = {"xdarn_settings": settings | {"members": members}}
        write_datasets({output: climatology}, overwrite=overwrite, provenance=provenance)
    click.echo(f"wrote {output}: {_summary(climatology)}")


def _check_source(
    archive: tuple[str, ...], reading: dict[str, Any], model: str | None, running: list[str]
) -> None:
    if bool(archive) == (model is not None):
        raise InputError(f"give archive files or --model{', not both' if archive else ''}")
    if archive and running:
        raise InputError(f"--{running[0].replace('_', '-')} describes a run of --model, not an archive")
    if model and reading:
        flag = next(iter(reading)).replace("variables", "state_variables").replace("_", "-")
        raise InputError(f"--{flag} says how to read an archive, and does not apply to --model")


def _model(name: str, changes: tuple[str, ...]) -> Any:
    from xdarn.models.catalogue import MODELS

    if name not in MODELS:
        raise InputError(f"--model: there is no model {name!r}; {suggest(name, MODELS)}")
    known = [field.name for field in fields(MODELS[name])]
    settings = {}
    for change in changes:
        key, _, text = (part.strip() for part in change.partition("="))
        if key not in known:
            raise InputError(f"--set {change}: {name} has no setting {key!r}; {suggest(key, known)}")
        try:
            settings[key] = int(text) if text.isdecimal() else float(text)
        except ValueError:
            raise InputError(f"--set {change}: give a number, as in {key}=8") from None
    return MODELS[name](**settings)


def _summary(climatology: Any) -> str:
    shares = {name: field.attrs.get("xdarn_variance_kept") for name, field in climatology.data_vars.items()}
    kept = ", ".join(f"{name} {share:.1%}" for name, share in shares.items() if share is not None)
    return (
        f"{climatology.sizes['member']} members for {climatology.xdarn_samples} states; variance kept: {kept}"
    )
