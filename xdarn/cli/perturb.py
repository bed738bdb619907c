"""`xdarn perturb`: an ensemble of restart files from a single state."""

from __future__ import annotations

from typing import Any

import click

from xdarn.cli import ensemble_options, options

_FORM = "VARIABLE=STD[,length=LENGTH][,vertical_length=LENGTH][,lognormal]"


@click.command("perturb", short_help="Make an ensemble from a single state.")
@click.argument("state")
@click.option(
    "--noise",
    required=True,
    multiple=True,
    metavar="VARIABLE=STD[,OPTION...]",
    help=(
        "A variable to perturb, and by how much; may be repeated. The options are length=, vertical_length= "
        "and lognormal, as in temp=0.5,length=400km."
    ),
)
@click.option("--members", type=int, metavar="N", help="How many members to make.")
@click.option("--seed", type=int, default=0, metavar="N", help="Fixes the draws. Default: 0.")
@options.output
@options.overwrite
@options.scheduler
@ensemble_options.options
def command(
    state: str,
    noise: tuple[str, ...],
    members: int | None,
    seed: int,
    output: str,
    overwrite: bool,
    scheduler: str | None,
    ensemble_settings: dict[str, Any],
) -> None:
    """Add correlated random fields to STATE, and write each member to DIR as a copy of that file."""
    from xdarn.io.ensemble import open_state
    from xdarn.noise.perturbation import perturb

    noise_of = dict(map(_parse_noise, noise))
    if len(noise_of) < len(noise):
        raise click.BadParameter("give each variable once", param_hint="--noise")
    with options.connected(scheduler):
        opened = open_state(state, **ensemble_settings)
        ensemble = perturb(opened, noise_of, members, seed, output=output, overwrite=overwrite)
    click.echo(f"wrote {ensemble.sizes['member']} members in {output}")


def _parse_noise(text: str) -> tuple[str, dict[str, Any]]:
    """Return the variable that one --noise names, and the arguments of its `Noise`."""
    from xdarn.settings.kinds import number_or_word

    first, *others = (item.strip() for item in text.split(","))
    name, equals, std = first.rpartition("=")
    if not equals:
        raise click.BadParameter(f"give {_FORM}", param_hint="--noise")

    arguments = {"std": number_or_word(std)}
    for item in others:
        key, equals, value = item.partition("=")
        arguments[key.strip().replace("-", "_")] = number_or_word(value.strip()) if equals else True
    return name.strip(), arguments
