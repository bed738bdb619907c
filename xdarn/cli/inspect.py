"""`xdarn inspect`: how files will be read, before anything is run."""

from __future__ import annotations

from typing import Any

import click

from xdarn.cli import ensemble_options, observation_options
from xdarn.errors import InputError


@click.command("inspect")
@click.argument("files", nargs=-1, metavar="FILE...")
@click.option(
    "--obs", metavar="FILE", multiple=True, help="Read this file as observations, whatever it looks like."
)
@click.option(
    "--describe",
    metavar="FILE",
    help="Write what was inferred about the state to this new TOML file, for --description.",
)
@ensemble_options.options
@observation_options.options
def command(
    files: tuple[str, ...],
    obs: tuple[str, ...],
    describe: str | None,
    ensemble_settings: dict[str, Any],
    observation_settings: dict[str, Any],
) -> None:
    """Say how state and observation files will be read.

    State files with the same variables form one ensemble. Given one ensemble and observations, this also
    counts the observations that can be used on its grid. Nothing is written, except by --describe.
    """
    from xdarn.io.inspection import inspect_files

    inspection = inspect_files(
        files,
        observations=obs,
        ensemble_settings=ensemble_settings,
        observation_settings=observation_settings,
        describe=describe,
    )
    if inspection.descriptions:
        click.echo("\n\n".join(inspection.descriptions))
    if inspection.problems:
        # "error: " is put before the first problem when the exception is printed.
        raise InputError("\nerror: ".join(inspection.problems))
