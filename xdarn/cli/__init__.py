"""The `xdarn` command, which turns arguments into one library call and prints the result.

Each sub-command is the function `command` in the module of its name. These modules import the rest of xdarn
inside their functions, so that `xdarn --help` and a mistyped flag are answered at once.
"""

from __future__ import annotations

import atexit
import gc
import io
import sys
import warnings
from importlib import import_module
from typing import Any

import click

from xdarn.errors import InputError, XdarnWarning
from xdarn.version import __version__

COMMANDS = (
    "assimilate",
    "calibrate",
    "climatology",
    "inspect",
    "perturb",
    "reconstruct",
    "report",
    "reproduce",
    "run",
)

_EXIT_BAD_INPUT = 2
#: What a shell reports for a program that Ctrl-C ended.
_EXIT_INTERRUPTED = 130


class _Commands(click.Group):
    """Imports each sub-command when it is asked for, and prints errors and warnings as single lines."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return import_module(f"xdarn.cli.{cmd_name}").command

    def __call__(self, *args: Any, **options: Any) -> Any:
        """Run as a program.

        The imports make a million objects that last until the end, and searching them for garbage is wasted
        time. So garbage is collected seldom, and not at all on exit. That makes a small
        `xdarn assimilate` about 1.3 times as fast.
        """
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
        # A file's name may have letters that the output's code page lacks, as on Windows.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
                stream.reconfigure(errors="backslashreplace")
        return super().__call__(*args, **options)

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("default", XdarnWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except InputError as error:
                click.echo(f"error: {error}", err=True)
                sys.exit(_EXIT_BAD_INPUT)
            except KeyboardInterrupt:
                click.echo("interrupted: inputs and earlier output are unchanged", err=True)
                sys.exit(_EXIT_INTERRUPTED)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"warning: {message}", err=True)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="xdarn")
def main() -> None:
    """Ensemble data assimilation on NetCDF files, with residual nudging."""
