"""Telling categorical variables (masks, classes, counts) from physical quantities.

A model's restart file holds both. An analysis is a weighted sum of members, and a weighted sum of soil types
or level indices means nothing. So unless the user names the variables to update, these are left alone.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator
from enum import Enum, auto
from typing import Any

import numpy as np
import xarray as xr

from xdarn.descriptions.form import ROLE_ATTRIBUTE
from xdarn.descriptions.known import known_roles
from xdarn.errors import origin, warn
from xdarn.state.layout import state_variables

# The patterns below are matched against text in lower case.

#: The name of a land-sea mask.
_MASK_NAME = re.compile(r"(.*_)?([tuvfw]|land|sea|lake|landsea|ocean)?mask(_.*|util|\dd)?")
#: The name of a flag, a class, a random seed, an index or a count. The known models add names of their own.
_CATEGORICAL_NAME = re.compile(
    r".*(ma?sk|flag|_type|_class|_category|_code|seed).*"
    r"|\w+_index|k(bot|top)|n(um)?_?(snow_?)?(layers|levels)|n_?steps?"
)
#: A description of one, such as "soil type" or "number of snow layers", but not "ice area per category".
_CATEGORICAL_DESCRIPTION = re.compile(
    r"(?<!per )(?<!by )(?<!each )\b(category|class|classification|type|mask|flag|code)\b"
    r"|(number|index) of .*(layer|level|step)|(layer|level) (index|number|count)"
)
#: A `units` attribute that names no physical unit: blank, "1", "none", "code table 4.2", "0=sea 1=land", ...
_NO_UNITS = re.compile(
    r"|1|-+|none|n/?a|unknown|(unit|dimension)less|nondim\w*|#|number|count|index|category|class|flag"
    r"|.*code table.*|.*\d ?[=:].*|\(?0 ?[-/] ?1\)?"
)

# A variable whose name and description say nothing is suspected if its values are no larger than this,
_LARGEST_CODE = 255
# and each occurs this often on average.
_FEWEST_REPEATS = 4


class _VariableNature(Enum):
    QUANTITY = auto()
    CATEGORICAL = auto()
    #: Only its values look categorical.
    SUSPECTED = auto()


def is_mask_or_flag(name: Hashable, variable: xr.Variable) -> bool:
    """Return whether a variable's name or CF attributes say that it is a mask or a flag."""
    if ROLE_ATTRIBUTE in variable.attrs:
        return variable.attrs[ROLE_ATTRIBUTE] in ("mask", "category")
    if _MASK_NAME.fullmatch(str(name).lower()) or "mask" in known_roles(name, variable.dims):
        return True
    standard_name = str(variable.attrs.get("standard_name", "")).strip()
    return standard_name.endswith("binary_mask") or "flag_meanings" in variable.attrs


def physical_variables(ensemble: xr.Dataset) -> list[str]:
    """Return the state variables that are updated by default: all but masks, classes and counts.

    Those are known by CF's flag attributes, or else are whole numbers without units that have a model's name
    or description for such a thing. A few small whole numbers with no such name are left out with a warning.
    If that would leave nothing to update, the suspected variables are updated, and failing those all.
    """
    names = state_variables(ensemble)
    if len(names) == 1:
        return names

    nature = {name: _classify(name, ensemble.variables[name]) for name in names}
    physical = [name for name in names if nature[name] is _VariableNature.QUANTITY]
    suspected = [name for name in names if nature[name] is _VariableNature.SUSPECTED]
    if not physical:
        return suspected or names

    if suspected:
        warn(
            f"{origin(ensemble, 'ensemble')}: {', '.join(map(repr, suspected))} holds a few whole numbers "
            "and has no units, as a class or a count does, so it is not updated; to choose, name the "
            "variables to update with --variables (variables=)"
        )
    return physical


def blocks_of(data: Any) -> Iterator[np.ndarray]:
    """Yield a NumPy array whole, or a dask array block by block, so that a search can stop early."""
    if not hasattr(data, "dask"):
        yield np.asarray(data)
        return
    for index in np.ndindex(data.numblocks):
        yield np.asarray(data.blocks[index])


def _classify(name: str, variable: xr.Variable) -> _VariableNature:
    """Classify a variable by its attributes and name, and read its values only if those do not settle it."""
    attrs = variable.attrs
    if is_mask_or_flag(name, variable) or "flag_values" in attrs or "flag_masks" in attrs:
        return _VariableNature.CATEGORICAL
    if not _NO_UNITS.fullmatch(str(attrs.get("units", "")).strip().lower()):
        return _VariableNature.QUANTITY

    description = " ".join(str(attrs.get(key, "")) for key in ("standard_name", "long_name", "description"))
    name_says_so = _CATEGORICAL_NAME.fullmatch(name.lower()) or "category" in known_roles(name, variable.dims)
    description_says_so = _CATEGORICAL_DESCRIPTION.search(description.lower().replace("_", " "))
    if variable.dtype.kind in "iu" and (name_says_so or description_says_so):
        return _VariableNature.CATEGORICAL

    distinct = np.zeros(0)
    count = 0
    members_differ = False
    for piece in blocks_of(variable.transpose("member", ...).data):
        first_member = piece[:1]  # which is enough to recognise most quantities
        if not (_all_whole(first_member) and _all_whole(piece)):
            return _VariableNature.QUANTITY
        finite = piece[np.isfinite(piece)]
        distinct = np.union1d(distinct, finite)
        count += finite.size
        if not members_differ:  # "!=" would take two NaNs for different
            members_differ = bool(((piece > first_member) | (piece < first_member)).any())

    # A quantity may well start from zero everywhere, so a field of one value proves little.
    if name_says_so or (description_says_so and len(distinct) > 1):
        return _VariableNature.CATEGORICAL
    if (
        members_differ
        and np.abs(distinct).max() <= _LARGEST_CODE
        and count >= _FEWEST_REPEATS * len(distinct)
    ):
        return _VariableNature.SUSPECTED
    return _VariableNature.QUANTITY


def _all_whole(values: np.ndarray) -> bool:
    """Return whether all the values are whole numbers or NaN."""
    return not (np.abs(values - np.rint(values)) > 0).any()
