"""The records that a description consists of. Their fields are the keys of its TOML tables."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

#: The attribute in which a variable keeps the role that a description gave it. It outranks all others.
ROLE_ATTRIBUTE = "xdarn_role"
#: The attribute in which a vector's component keeps the name of the other one.
PARTNER_ATTRIBUTE = "xdarn_other_component"
#: The attribute in which a coordinate keeps the formula that a description gave for the levels.
FORMULA_ATTRIBUTE = "xdarn_formula"

#: The roles of coordinates. They are the values of `xdarn.grids.roles.Role`, and "label" for identifiers.
COORDINATE_ROLES = (
    *("longitude", "latitude", "grid_longitude", "grid_latitude", "x", "y"),
    *("height", "depth", "pressure", "level", "time", "label"),
)
#: The roles of fields that no forecast changes. "fixed" is for any other such field.
FIXED_ROLES = ("mask", "ground", "sea_floor", "angle", "cosine", "sine", "fixed")
#: The roles of fields that are forecast. A "category" holds classes or counts, which no filter updates.
FORECAST_ROLES = ("sea_level", "surface_pressure", "thickness", "screen_temperature", "category")
ROLES = (*COORDINATE_ROLES, *FIXED_ROLES, *FORECAST_ROLES)


@dataclass(frozen=True, kw_only=True)
class VariableEntry:
    """What is said of a variable, or of all whose names match a regular expression: [variables.NAME]."""

    name: str
    role: str | None = None
    #: Its dimensions, for a file that does not name them, or for `values`.
    dimensions: Sequence[str] | None = None
    #: Its values, if the files lack the variable or have it wrong.
    values: Any = None
    #: The variables that give its position.
    coordinates: Sequence[str] | None = None
    #: The variable that is zero where this one is on land; False for none.
    mask: str | bool | None = None
    #: The distance after which a coordinate wraps round.
    period: float | None = None
    #: Attributes that replace the file's, such as `units`.
    attributes: Mapping[str, Any] = field(default_factory=dict)
    #: The entry holds only for a variable with a dimension that matches this.
    with_dimension: str | None = None

    def fits(self, name: Hashable, dims: Iterable[Hashable] = ()) -> bool:
        """Return whether the entry is about a variable of this name and these dimensions."""
        return matches(self.name, name, ignore_case=True) and has_dimension(self.with_dimension, dims)


@dataclass(frozen=True, kw_only=True)
class DimensionEntry:
    """What is said of a dimension: [dimensions.NAME]."""

    name: str
    #: How many cells at its start and at its end are no part of the state.
    ghost_cells: tuple[int, int] = (0, 0)
    #: The one position that is the state, counted from 0, as for a time level; or a variable that holds it.
    index: int | str | None = None
    #: What the grid file calls it.
    in_grid_file: Sequence[str] = ()
    #: On a staggered grid: the dimension of the cells' centres, and how many cells further on this one lies.
    centres: str | None = None
    offset: float = 0.0
    #: The number that observations give to its first level.
    first_level: int | None = None


@dataclass(frozen=True, kw_only=True)
class VectorEntry:
    """The two horizontal components of a vector: [[vectors]]."""

    x: str
    y: str
    #: Its CF standard name without the direction, such as "wind" or "sea_water_velocity".
    quantity: str
    #: "grid" if the components lie along the grid's axes, and "earth" if they are eastward and northward.
    along: str = "grid"
    #: The variable that holds the angle from east to the grid's x.
    angle: str | None = None
    with_dimension: str | None = None


@dataclass(frozen=True, kw_only=True)
class LevelsEntry:
    """A formula for levels that differ from column to column: [[levels]]."""

    dimension: str
    #: The standard name of one of CF's parametric coordinates, "pressure_sum" or "geopotential_sum".
    formula: str
    #: The variable for each of the formula's terms.
    terms: Mapping[str, str]
    #: The entry holds only where these variables have these values.
    only_if: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True, eq=False)
class Description:
    """A whole description. Whatever it leaves out is inferred from the files."""

    #: What messages call it.
    source: str = "description"
    #: The tables as the user wrote them.
    document: Mapping[str, Any] = field(default_factory=dict)
    #: The group of a NetCDF or HDF5 file that holds the state.
    group: str | None = None
    # These three are the arguments `member_dim`, `variables` and `grid` of `open_ensemble`.
    member_dim: str | None = None
    state: Sequence[str] | None = None
    grid: str | None = None
    variables: Sequence[VariableEntry] = ()
    dimensions: Sequence[DimensionEntry] = ()
    vectors: Sequence[VectorEntry] = ()
    levels: Sequence[LevelsEntry] = ()
    #: For an attribute such as `units`, CF's spelling of each value that the model spells its own way.
    spellings: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    def dimension(self, name: Hashable) -> DimensionEntry:
        """Return the entry of a dimension, which is an empty one if nothing is said of it."""
        entries = (entry for entry in self.dimensions if matches(entry.name, name))
        return next(entries, DimensionEntry(name=str(name)))

    @property
    def changes_layout(self) -> bool:
        """Whether the state lies in its files otherwise than as whole variables of the root group."""
        is_cut = any(entry.index is not None or any(entry.ghost_cells) for entry in self.dimensions)
        is_renamed = any(entry.dimensions and entry.values is None for entry in self.variables)
        return self.group is not None or is_cut or is_renamed


NO_DESCRIPTION = Description()


def matches(pattern: str, name: Hashable, *, ignore_case: bool = False) -> bool:
    """Return whether a name is `pattern` itself, or matches the whole of it as a regular expression."""
    if pattern == name:
        return True
    try:
        return re.fullmatch(pattern, str(name), re.IGNORECASE if ignore_case else 0) is not None
    except re.error:  # then it can only be a plain name
        return False


def has_dimension(pattern: str | None, dims: Iterable[Hashable]) -> bool:
    """Return whether one of `dims` matches the pattern; True if there is no pattern."""
    return pattern is None or any(matches(pattern, dim) for dim in dims)
