"""`xdarn inspect`."""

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
@ensemble_options.options
@observation_options.options
def command(files: tuple[str, ...], obs: tuple[str, ...], **settings: Any) -> None:
    """Say how state and observation files will be read.

    State files with the same variables form one ensemble. Given one ensemble and observations, the rows
    that can be used on its grid are counted too. Nothing is written.
    """
    from xdarn.io.inspection import inspect_files

    found = inspect_files(files, observations=obs, **settings)
    if found.descriptions:
        click.echo("\n\n".join(found.descriptions))
    if found.problems:
        raise InputError("\nerror: ".join(found.problems))
