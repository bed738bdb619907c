"""The `xdarn` command: arguments in, one library call, text out."""

from __future__ import annotations

import atexit
import gc
import sys
import warnings
from importlib import import_module
from typing import Any

import click

from xdarn.errors import InputError, XdarnWarning
from xdarn.version import __version__

COMMANDS = ("assimilate", "calibrate", "climatology", "inspect", "reconstruct", "report", "reproduce", "run")


class _Commands(click.Group):
    """Finds each command as `command` in the module of its name, and turns failures into one line."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"xdarn.cli.{cmd_name}").command if cmd_name in COMMANDS else None

    def __call__(self, *args: Any, **options: Any) -> Any:
        """Run as a program, which makes a million lasting objects as it imports, and need not sift them."""
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
        return super().__call__(*args, **options)

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("default", XdarnWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except InputError as error:
                click.echo(f"error: {error}", err=True)
                sys.exit(2)
            except KeyboardInterrupt:
                click.echo("interrupted: inputs and earlier output are unchanged", err=True)
                sys.exit(130)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"warning: {message}", err=True)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="xdarn")
def main() -> None:
    """Ensemble data assimilation on NetCDF files, with residual nudging."""
