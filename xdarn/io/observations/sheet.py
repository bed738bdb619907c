"""The `Sheet` that every reader produces: the columns of one file, before they are interpreted.

A sheet is "long" if it has one column of values, and usually another that names each row's variable. It is
"wide" if each variable has a column of its own. The columns of observed values are the "measured" ones.

Text is often handled as `(codes, labels)`: the distinct texts, and each row's index into them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xdarn.errors import InputError, suggest
from xdarn.io.observations.options import EVERY, look_up
from xdarn.observations.spellings import encode, match_name, position_axis

_Entry = TypeVar("_Entry")


@dataclass
class Column:
    """The values of one column. The rows run along their last axis."""

    values: np.ndarray
    #: CF attributes. A column that has been renamed has its name in the file as `original_name`.
    attrs: dict[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    #: The names of any axes before the last, as of an averaging kernel. Those of `predicted` and
    #: `error_covariance` are not named.
    dims: tuple[str, ...] = ()
    #: For a column that is mostly numbers but was left as text, the message that says which cell is at fault.
    parse_error: str | None = None
    #: A measured column's own errors, in a format that pairs the two.
    error_std: np.ndarray | None = None
    #: A measured column's own `Status` for each row, from its quality flags.
    status: np.ndarray | None = None
    #: The instrument that a NetCDF file's attributes name for a measured column, or "".
    instrument: str = ""
    #: The column as codes and labels, if the reader had those already. These labels need not be distinct.
    #: Not finding them again saves about a quarter of the time to read a long CSV file with times.
    coded: tuple[np.ndarray, list[str]] | None = None
    #: Whether it is a dimension of the measured values, or is named in their CF `coordinates`.
    is_coordinate: bool = False
    #: How many entries it has in a NetCDF file, before they are repeated for each row; 0 in a table.
    stored_size: int = 0

    @property
    def numeric(self) -> bool:
        return self.values.dtype.kind in "fiub"

    @property
    def units(self) -> str:
        return str(self.attrs.get("units", "")).strip()

    @property
    def ancillaries(self) -> list[str]:
        """The names in CF's attribute `ancillary_variables`: the column's flags and errors."""
        return str(self.attrs.get("ancillary_variables", "")).replace(",", " ").split()

    def original_name(self, default: str) -> str:
        """Return the column's name in the file, or `default` if it has not been renamed."""
        return self.attrs.get("original_name", default)

    def with_values(self, values: np.ndarray) -> Column:
        """Return the same column with other values."""
        return replace(self, values=values, coded=None)

    def encoded(self) -> tuple[np.ndarray, list[str]]:
        """Return the column as codes and labels."""
        return self.coded or encode(self.values)


@dataclass
class Sheet:
    """Columns of equal length, and what their file says about them."""

    #: The file's name, for messages.
    source: str
    columns: dict[str, Column]
    _: KW_ONLY
    #: The columns of a wide sheet that hold observed values, if the format tells which they are.
    measured: list[str] | None = None
    #: Whether the format keeps all that was observed in one file, so that a state will lack some variables.
    holds_all_variables: bool = False
    #: Says where a row is in the file, as in "line 12", for messages.
    describe_row: Callable[[int], str] = "obs {}".format
    #: The model's names for variables that the format calls otherwise.
    state_names: dict[str, str] = field(default_factory=dict)
    #: The column that tells the instruments apart, if the format has its own name for it.
    instrument_column: str = "instrument"
    #: Variables that are the same for all rows, and lie only on some column's `dims`: a kernel's levels, say.
    extras: dict[str, xr.Variable] = field(default_factory=dict)
    #: The index of each row's station or profile, which CF calls its instance.
    instance: np.ndarray | None = None
    #: The fill values that the header of a text file declares.
    declared_fills: list[float] = field(default_factory=list)
    #: Whether the user has listed the fill values, now or in an earlier opening, so that none is guessed.
    fills_known: bool = False
    #: Whether it has xdarn's own `status`. Its flags, time zone and bias have then been applied already.
    already_interpreted: bool = False

    def __len__(self) -> int:
        return next((column.values.shape[-1] for column in self.columns.values()), 0)

    def is_position(self, name: str) -> bool:
        return position_axis(name, self.columns[name].attrs) is not None

    def rename(self, old: str, new: str) -> None:
        """Rename a column and keep its place in the order. Any other column of the new name is dropped."""
        self.columns = {
            (new if name == old else name): column for name, column in self.columns.items() if name != new
        }
        self.columns[new].attrs.setdefault("original_name", old)
        for column in self.columns.values():
            if old in column.ancillaries:
                column.attrs["ancillary_variables"] += f" {new}"

    def copy(self) -> Sheet:
        """Return a sheet whose columns can be renamed and given other attributes. Their values are shared."""
        columns = {name: replace(column, attrs=dict(column.attrs)) for name, column in self.columns.items()}
        return replace(self, columns=columns)


@dataclass(kw_only=True)
class SheetRows:
    """A sheet with one row for each observation and a column `value`, and each row's variable and status."""

    sheet: Sheet
    status: np.ndarray
    #: Each row's variable, as an index into the two lists of names.
    variable: np.ndarray
    #: What the file calls each variable; [""] if it names none.
    file_names: list[str]
    #: What the state calls each. This is empty until the option `variables` has been applied.
    state_names: list[str] = field(default_factory=list)
    #: Each row's instrument, as an index into `instruments`. In that list "" is none, and names may recur.
    instrument: np.ndarray = field(init=False)
    instruments: list[str] = field(init=False)
    #: The names of the sheet's columns and of its file. In an option, they never stand for an instrument.
    reserved_names: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.instrument = np.zeros(len(self.status), np.intp)
        self.instruments = [""]

    @property
    def variable_names(self) -> list[tuple[str, str]]:
        """Each variable's name in the file and in the state. Options may use either."""
        return list(zip(self.file_names, self.state_names, strict=True))

    def instrument_keys(self, keys: Iterable[str]) -> list[str | None]:
        """Return, for each of the `instruments`, which of an option's `keys` names it, or None.

        A key that also names a variable, a column or the file stands for that alone.
        """
        taken = {name.casefold() for name in (EVERY, "value", *self.reserved_names)}
        taken |= {name.casefold() for name in (*self.file_names, *self.state_names)}
        free = [key for key in keys if key and key.casefold() not in taken]
        return [match_name(name, free) for name in self.instruments]

    def entries_of(self, option: Mapping[str, _Entry], *file: str) -> tuple[np.ndarray, list[_Entry | None]]:
        """Return `(codes, entries)`, such that an option's entry for row i, or None, is `entries[codes[i]]`.

        A row takes the entry for its instrument, or else for its variable, or for one of the names of its
        `file`, or for `EVERY` row.
        """
        entries = [look_up(option, *names, *file) for names in self.variable_names]
        codes = self.variable
        for instrument, key in enumerate(self.instrument_keys(option)):
            if key is not None:
                codes = np.where(self.instrument == instrument, len(entries), codes)
                entries.append(option[key])
        return codes, entries


def repeated_texts(texts: list[str], times: int) -> Column:
    """Return a column that has the first text `times` times, then the second, and so on."""
    return Column(np.repeat(np.array(texts, dtype=object), times))


def find_names(wanted: Iterable[str], available: list[str], source: str) -> list[str]:
    """Return those of the wanted names that a file has, as it spells them. It must have at least one.

    The rest are no error here, since they may be in another file.
    """
    names = list(wanted)
    matches = [match_name(name, available) for name in names]
    found = [name for name in matches if name is not None]
    if not found:
        raise InputError(f"{source}: has no column or variable {names[0]!r}; {suggest(names[0], available)}")
    return found


def format_names(names: Iterable[object], limit: int = 12, width: int | None = 40) -> str:
    """Return names for a message: at most `limit` of them, each cut to `width` characters."""
    shown = [str(name)[:width] for name in names]
    if len(shown) > limit:
        shown = [*shown[:limit], "..."]
    return ", ".join(shown)
