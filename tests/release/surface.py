"""Everything that a program may rely on, one line each. Run this file to print it."""

import dataclasses
import inspect
from types import ModuleType

import click

import xdarn
from xdarn.cli import main
from xdarn.flags import NudgingStatus, Status

# Programs are given these, and never make them.
GIVEN = ("Departures", "Grid", "InnerLoop", "Nearby", "Outcome", "Window")


def signature(function):
    given = inspect.signature(function)
    bare = [parameter.replace(annotation=inspect.Parameter.empty) for parameter in given.parameters.values()]
    return str(given.replace(parameters=bare, return_annotation=inspect.Signature.empty))


def members(path, kind):
    fields = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    own = (base for base in kind.__mro__ if base.__module__.startswith("xdarn"))
    for name in sorted({name for base in own for name in vars(base) if not name.startswith("_")} - fields):
        member = getattr(kind, name)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        yield f"{path}.{name}{signature(member) if is_method else ''}"


def names(path, module):
    for name in sorted(module.__all__):
        value = getattr(module, name)
        if isinstance(value, ModuleType):
            yield from names(f"{path}.{name}", value)
        elif isinstance(value, type) and issubclass(value, Exception):
            yield f"{path}.{name} < {value.__base__.__name__}"
        elif callable(value):
            yield f"{path}.{name}{'' if name in GIVEN else signature(value)}"
            yield from members(f"{path}.{name}", value) if isinstance(value, type) else ()
        else:
            yield f"{path}.{name}"


def lines():
    yield from names("xdarn", xdarn)
    context = click.Context(main)
    for name in main.list_commands(context):
        for parameter in main.get_command(context, name).get_params(context):
            if "--help" not in parameter.opts:
                yield f"xdarn {name} {' '.join(parameter.opts)}"
    for flags in (Status, NudgingStatus):
        yield from (f"{flags.__name__} {flag.value} {flag.name.lower()}" for flag in flags)


if __name__ == "__main__":
    print("\n".join(lines()))
