"""`xdarn climatology`: a compact climatology from an archive or a model run."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import click

from xdarn.cli import ensemble_options, options
from xdarn.cli.options import flag_of, only_given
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
    "--set",
    "model_settings",
    metavar="NAME=VALUE",
    multiple=True,
    help="A setting of the model, as in forcing=6; may be repeated.",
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
    model_settings: tuple[str, ...],
    overwrite: bool,
    scheduler: str | None,
    **run_flags: int | None,
) -> None:
    """Write a small ensemble that has the mean and covariance of many model states.

    The states come from ARCHIVE, or from a free run of --model. ARCHIVE is files or a pattern, with the
    states along time or one in each file. Give the result to `xdarn assimilate --climatology`.
    """
    run_settings = only_given(run_flags)
    model_only_names = list(run_settings)
    if model_settings:
        model_only_names.append("set")
    _check_one_source(archive, model, ensemble_settings, model_only_names)

    from xdarn.climatology.archive import archive_climatology
    from xdarn.climatology.model_run import model_climatology
    from xdarn.io.atomic import check_writable
    from xdarn.io.netcdf import write_datasets
    from xdarn.io.paths import member_files

    input_files = member_files(archive) if archive else []
    check_writable([output], overwrite, input_files)
    with options.connected(scheduler):
        if model is None:
            climatology = archive_climatology(archive, members, **ensemble_settings)
            settings = {"archive": list(archive), **ensemble_settings}
        else:
            built_model = _build_model(model, model_settings)
            climatology = model_climatology(built_model, members=members, **run_settings)
            settings = {"model": model, "set": list(model_settings), "seed": 0, **run_settings}
        provenance = {"xdarn_settings": settings | {"members": members}}
        write_datasets({output: climatology}, overwrite=overwrite, provenance=provenance)
    click.echo(f"wrote {output}: {_summary(climatology)}")


def _check_one_source(
    archive: tuple[str, ...],
    model: str | None,
    ensemble_settings: dict[str, Any],
    model_only_names: list[str],
) -> None:
    """Raise `InputError` unless there is either an archive or a model, and no flag that is for the other."""
    if archive and model is not None:
        raise InputError("give archive files or --model, not both")
    if not archive and model is None:
        raise InputError("give archive files or --model")
    if archive and model_only_names:
        raise InputError(f"{flag_of(model_only_names[0])} describes a run of --model, not an archive")
    if model and ensemble_settings:
        name = next(iter(ensemble_settings))
        flag = "--state-variables" if name == "variables" else flag_of(name)
        raise InputError(f"{flag} says how to read an archive, and does not apply to --model")


def _build_model(name: str, assignments: tuple[str, ...]) -> Any:
    """Return the built-in model called `name`, with the settings in `assignments` such as "forcing=6"."""
    from xdarn.models.catalogue import MODELS

    if name not in MODELS:
        raise InputError(f"--model: there is no model {name!r}; {suggest(name, MODELS)}")
    model_class = MODELS[name]
    known_keys = [field.name for field in fields(model_class)]  # type: ignore[arg-type]

    settings = {}
    for assignment in assignments:
        key, _, text = (part.strip() for part in assignment.partition("="))
        if key not in known_keys:
            raise InputError(f"--set {assignment}: {name} has no setting {key!r}; {suggest(key, known_keys)}")
        try:
            settings[key] = int(text) if text.isdecimal() else float(text)
        except ValueError:
            raise InputError(f"--set {assignment}: give a number, as in {key}=8") from None
    return model_class(**settings)


def _summary(climatology: Any) -> str:
    """Return how many members stand for how many states, and the share of each variance that they keep."""
    shares = []
    for name, variable in climatology.data_vars.items():
        share = variable.attrs.get("xdarn_variance_kept")
        if share is not None:
            shares.append(f"{name} {share:.1%}")
    counts = f"{climatology.sizes['member']} members for {climatology.xdarn_samples} states"
    return f"{counts}; variance kept: {', '.join(shares)}"
