"""`xdarn calibrate`: fitting a model's parameters with an ensemble smoother, from files to files."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import click

from xdarn.cli import ensemble_options, observation_options, options
from xdarn.cli.options import only_given, path_or_paths
from xdarn.errors import InputError


class _CalibrateCommand(click.Command):
    """A command that has the smoothers' flags besides its own.

    They are added only when they are asked for, since the smoothers are slow to import.
    """

    @cached_property
    def _smoother_options(self) -> list[click.Parameter]:
        """Return a flag for each setting of ES-MDA, which has all those of IES too."""
        from xdarn.cli.setting_flags import setting_option
        from xdarn.settings.declaration import declared_settings
        from xdarn.smoothers.esmda import ESMDA

        positional_first = sorted(declared_settings(ESMDA).values(), key=lambda field: bool(field.kw_only))
        flags: list[click.Parameter] = []
        for field in positional_first:
            default_help = f"  [default: {field.default}]" if field.default else ""
            flags.append(setting_option(ESMDA, field.name, default_help))
        return flags

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        parameters = super().get_params(ctx)
        position = [parameter.name for parameter in parameters].index("overwrite")
        return [*parameters[:position], *self._smoother_options, *parameters[position:]]


@click.command("calibrate", cls=_CalibrateCommand, short_help="Fit a model's parameters to observations.")
@click.argument("ensemble", nargs=-1, required=True)
@click.option("--obs", required=True, multiple=True, metavar="FILE", help="Observations; may be repeated.")
@options.output
@click.option(
    "--function", metavar="FILE.py:NAME", help="The forward model, as a Python function of the ensemble."
)
@click.option(
    "--batch",
    type=click.IntRange(min=1),
    metavar="N",
    help="How many members to pass to each call of the function.",
)
@click.option(
    "--program",
    metavar="COMMAND",
    help=(
        "The forward model, as a program that reads one member from the file {input} and writes the "
        "variable predicted(obs) to the file {output}."
    ),
)
@click.option(
    "--file",
    "files",
    multiple=True,
    metavar="PATH",
    help="A file to copy into the folder of each run of the program; may be repeated.",
)
@click.option(
    "--timeout", type=float, metavar="SECONDS", help="The longest that one run of the program may take."
)
@click.option(
    "--workers", type=click.IntRange(min=1), metavar="N", help="How many runs of the program to make at once."
)
@click.option(
    "--smoother",
    type=click.Choice(["esmda", "ies", "pbs"], case_sensitive=False),
    default="esmda",
    show_default=True,
    help="ES-MDA, the iterative ensemble smoother, or the particle batch smoother.",
)
@options.overwrite
@options.scheduler
@ensemble_options.options
@observation_options.options
def command(
    ensemble: tuple[str, ...],
    obs: tuple[str, ...],
    output: str,
    function: str | None,
    batch: int | None,
    program: str | None,
    files: tuple[str, ...],
    timeout: float | None,
    workers: int | None,
    smoother: str,
    overwrite: bool,
    scheduler: str | None,
    ensemble_settings: dict[str, Any],
    observation_settings: dict[str, Any],
    **smoother_flags: Any,
) -> None:
    """Calibrate the parameters in ENSEMBLE, and write DIR/analysis.nc and DIR/diagnostics.nc.

    The forward model is --function or --program; with neither, the parameters themselves are observed. If the
    same command is run again, it resumes after the last iteration that it finished.
    """
    from xdarn.io.ensemble import open_ensemble
    from xdarn.smoothers.diagnostics import calibration_summary

    method = _build_smoother(smoother, smoother_flags)
    program_flags = {"files": files, "timeout": timeout, "workers": workers}
    model = _model(function, batch, program, program_flags)
    with options.connected(scheduler):
        prior = open_ensemble(path_or_paths(ensemble), **ensemble_settings)
        observations = observation_options.read(path_or_paths(obs), observation_settings)
        analysis = method.assimilate(
            prior, observations, model, batch=batch, output=output, overwrite=overwrite
        )

    for line in calibration_summary(analysis.diagnostics):
        click.echo(line)
    click.echo(f"results: {output}")


def _build_smoother(name: str, flags: dict[str, Any]) -> Any:
    """Return the smoother called `name`, with the settings that its flags give."""
    from xdarn.cli.setting_flags import parse_setting
    from xdarn.settings.declaration import declared_settings
    from xdarn.smoothers.catalogue import SMOOTHERS

    smoother_class = SMOOTHERS[name]
    texts = only_given(flags)
    inapplicable = sorted(texts.keys() - declared_settings(smoother_class).keys())
    if inapplicable:
        raise InputError(f"--{inapplicable[0]} does not apply to --smoother {name}")
    settings = {key: parse_setting(smoother_class, key, text) for key, text in texts.items()}
    return smoother_class(**settings)


def _model(
    function: str | None, batch: int | None, program: str | None, program_flags: dict[str, Any]
) -> Any:
    """Return the forward model that --function or --program describes; None if neither is given."""
    from xdarn.models.external import ExternalModel
    from xdarn.smoothers.catalogue import load_function

    if function is not None and program is not None:
        raise InputError("give --function or --program, not both")

    program_settings = only_given(program_flags)
    if program is not None:
        from xdarn.models.named_files import split_command

        try:
            arguments = split_command(program)
        except ValueError as error:
            raise InputError(f"--program {program}: {error}") from None
        return ExternalModel(arguments, **program_settings)

    if program_settings:
        raise InputError("--file, --timeout and --workers need --program")
    if function is not None:
        return load_function(function)
    return None
