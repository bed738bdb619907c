"""Flags that several commands share, and helpers for their values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import click

from xdarn.errors import InputError

output = click.option("-o", "--output", required=True, metavar="DIR", help="The folder to write into.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace earlier output.")
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on the dask.distributed scheduler at this address."
)


def flag_of(name: str) -> str:
    """Return the flag for a setting: "--vertical-radius" for `vertical_radius`."""
    return "--" + name.replace("_", "-")


def only_given(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return the flags that the user gave. click passes None for the others, or () if they are repeatable."""
    return {name: value for name, value in flags.items() if value not in (None, ())}


def path_or_paths(paths: tuple[str, ...]) -> Any:
    """Return a single path or pattern by itself, so that messages name it as typed; several as a list."""
    return paths[0] if len(paths) == 1 else list(paths)


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Make the scheduler at `address` the active one; with None, leave dask as it is."""
    if address is None:
        yield
        return

    from distributed import Client

    try:
        client = Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no dask scheduler answers there ({error})") from error
    with client:
        yield
