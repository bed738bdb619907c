'''Declaring a setting: a dataclass field with a `Kind`, and an entry under Parameters in the docstring.

::

    @settings
    class Damping(Settings):
        """Damps the increments.

        Parameters
        ----------
        strength : float
            How much to damp them.
        """

        strength: float = setting(kinds.number(least=0), default=0.5)

`Damping(-1)` then raises an `InputError`. Where the command line offers the class, it has the flag
`--strength`, whose help is the first sentence of that entry.
'''

from __future__ import annotations

import dataclasses
import inspect
import re
from typing import Any, TypeVar, dataclass_transform

import xarray as xr

from xdarn.errors import InputError
from xdarn.settings.fingerprint import brief, describe
from xdarn.settings.kinds import Kind

T = TypeVar("T", bound=type)

# A section of a NumPy-style docstring begins with a line of text that is underlined by dashes.
_PARAMETERS_HEADING = "Parameters\n----------\n"
#: The Parameters section, up to the next section or the end. The group is its entries.
_PARAMETERS_SECTION = re.compile(
    rf"^{_PARAMETERS_HEADING}(.*?)(?=\n\n[^\n]+\n-{{3,}}\n|\Z)", re.MULTILINE | re.DOTALL
)
#: The place where the first section begins, or else the end.
_BEFORE_FIRST_SECTION = re.compile(r"^(?=[^\n]+\n-{3,}\n)|\Z", re.MULTILINE)
#: The line break before an entry, whose first line, unlike its description, is not indented.
_BETWEEN_ENTRIES = re.compile(r"\n(?=\w)")


def setting(kind: Kind, *, default: Any = dataclasses.MISSING, flag: bool = True, added: bool = False) -> Any:
    """Return a dataclass field whose value must be of a `kind`, or else be the `default`.

    Without `flag`, the command line has no flag for it. `added` marks a setting that its class lacked in
    release 1. At its default, such a setting is not recorded, so that release's runs can still be resumed.
    """
    return dataclasses.field(default=default, metadata={"kind": kind, "flag": flag, "added": added})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(setting,))
def settings(cls: T) -> T:
    """Make a class a frozen dataclass, and make its docstring list the parameters that it inherits too."""
    dataclass: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)

    entries = docstring_entries(dataclass)
    in_signature_order = [
        entries[name] for name in inspect.signature(dataclass).parameters if name in entries
    ]
    section = _PARAMETERS_HEADING + "\n".join(in_signature_order)

    # The new section replaces the class's own or, if it has none, goes before all its other sections.
    docstring = inspect.cleandoc(dataclass.__doc__)
    place = _PARAMETERS_SECTION.search(docstring) or _BEFORE_FIRST_SECTION.search(docstring)
    assert place is not None
    before = docstring[: place.start()].rstrip()
    after = docstring[place.end() :].lstrip()
    dataclass.__doc__ = f"{before}\n\n{section}\n\n{after}".strip()
    return dataclass


def docstring_entries(cls: type) -> dict[str, str]:
    """Return each parameter's docstring entry, from the class or else from its nearest base that has one.

    An entry is the line "name : type" and the indented description below it.
    """
    entries = {}
    for base in reversed(cls.__mro__):
        section = _PARAMETERS_SECTION.search(inspect.cleandoc(base.__doc__ or ""))
        if section is None:
            continue
        for entry in _BETWEEN_ENTRIES.split(section[1].strip()):
            if entry:
                name, _, _ = entry.partition(" ")
                entries[name] = entry
    return entries


def declared_settings(cls: Any) -> dict[str, dataclasses.Field]:
    """Return the fields of a dataclass that were made by `setting`, by name."""
    return {field.name: field for field in dataclasses.fields(cls) if "kind" in field.metadata}


class Settings:
    """The base of the frozen dataclasses that hold settings. It checks and tidies each by its `Kind`.

    Two instances are equal if they would be recorded alike, so settings may be arrays or functions.
    """

    def __post_init__(self) -> None:
        for name, field in declared_settings(type(self)).items():
            value = _as_typed(getattr(self, name))
            if value is field.default:
                continue
            kind = field.metadata["kind"]
            if not kind.accepts(value):
                raise self._refuse(name, kind.wanted)
            object.__setattr__(self, name, kind.tidy(value))

    def __repr__(self) -> str:
        """Show the settings that are not at their defaults, in the order of the signature."""
        fields = sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only))  # type: ignore[arg-type]
        shown = []
        for field in fields:
            value = getattr(self, field.name)
            if isinstance(value, xr.Dataset | xr.DataArray) or value != field.default:
                shown.append(f"{field.name}={brief(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and describe(self) == describe(other)

    def __hash__(self) -> int:
        return hash(type(self))

    def _refuse(self, name: str, wanted: str) -> InputError:
        """Return the error for a setting whose value is not what is `wanted`, for the caller to raise."""
        return InputError(f"{type(self).__name__}: {name} must be {wanted}, not {brief(getattr(self, name))}")


def _as_typed(value: Any) -> Any:
    """Return a scalar DataArray as a user would type it, such as 8 or "500 km"; other values as they are.

    So a value from the diagnostics, such as a radius that was chosen, can be given back as a setting.
    """
    if isinstance(value, dict):
        return {name: _as_typed(item) for name, item in value.items()}
    if isinstance(value, xr.DataArray) and value.ndim == 0 and value.dtype.kind in "fiu":
        number = value.values.item()
        units = value.attrs.get("units", "1")
        return number if units == "1" else f"{number} {units}"
    return value
