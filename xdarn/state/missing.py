"""Finding members that hold no data, and masks that differ between members.

A value is "missing" if it is not finite. Missing values are normal where every member has them, as on land in
an ocean model. A member that is wholly missing, as after a failed run, is left out of the analysis.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.notes import ORIGINS
from xdarn.state.layout import Layout

#: The result of `count_missing` for each variable, by its name.
MissingCounts = dict[str, np.ndarray]

#: A prime that keeps each term of a checksum small.
_CHECKSUM_MODULUS = 1_000_003
#: How many members a message lists.
_MOST_LISTED = 8


class MemberCheck(NamedTuple):
    """What the missing values say about the members."""

    #: The indices of the members that hold data; None if all do.
    present: np.ndarray | None
    #: Warnings for the user.
    notes: list[str]


def count_missing(values: np.ndarray) -> np.ndarray:
    """Return an array (member, 2): how many values each member lacks, and a checksum of where they are.

    Members with the same mask get the same pair. The results for the parts of a variable may be added up.
    """
    counts = np.zeros((len(values), 2), dtype=np.int64)
    if np.isfinite(values).all():
        return counts
    for number, member in enumerate(values):
        positions = np.flatnonzero(~np.isfinite(member))
        counts[number, 0] = len(positions)
        counts[number, 1] = (positions * positions % _CHECKSUM_MODULUS).sum()
    return counts


def check_members(
    missing: Mapping[str, np.ndarray], layout: Layout, dataset: xr.Dataset, *, role: str, fewest: int
) -> MemberCheck:
    """Find the members that hold data, given each variable's `count_missing`. Refuse fewer than `fewest`.

    `role` is "ensemble" or "climatology". Only an ensemble draws a warning for masks that differ.
    """
    source = origin(dataset, role)

    # A number that merely labels each member says nothing of whether its fields are there.
    fields = [layout.variables[name] for name in missing]
    float_fields = [field for field in fields if field.dims and field.dtype.kind == "f"]
    fields = float_fields or fields

    absent = np.all([missing[field.name][:, 0] == math.prod(field.shape) for field in fields], axis=0)
    present = np.flatnonzero(~absent)
    if len(present) < fewest:
        names = ", ".join(repr(field.name) for field in fields)
        raise InputError(f"{source}: {names} holds data in {len(present)} member(s); {fewest} are needed")

    notes = []
    if absent.any():
        notes.append(f"{source}: {_members_are(dataset, np.flatnonzero(absent))} wholly missing and left out")
    if role == "ensemble":
        for name, counts in missing.items():
            unusual = present[_differs_from_commonest(counts[present])]
            if len(unusual):
                notes.append(
                    f"{source}: in {name!r}, {_members_are(dataset, unusual)} masked differently from the "
                    "rest; cells that are not finite in every member are left as they were"
                )
    return MemberCheck(present=present if absent.any() else None, notes=notes)


def _differs_from_commonest(counts: np.ndarray) -> np.ndarray:
    """Return whether each member's mask, as `count_missing` sums it up, is not the commonest one."""
    _, mask_of_member, frequency = np.unique(counts, axis=0, return_inverse=True, return_counts=True)
    return mask_of_member.ravel() != frequency.argmax()


def _members_are(dataset: xr.Dataset, members: np.ndarray) -> str:
    """Return the start of a sentence on some members, such as "member 3 (m3.nc) is" or "members 3, 5 are"."""
    listed = members[:_MOST_LISTED]
    labels = [str(label) for label in dataset["member"].values[listed]]
    origins = dataset.encoding.get(ORIGINS)
    if origins is not None and len(origins.labels) == dataset.sizes["member"]:
        labels = [
            f"{label} ({origins.describe(member)})" for label, member in zip(labels, listed, strict=True)
        ]

    if len(members) == 1:
        return f"member {labels[0]} is"
    others = f" and {len(members) - len(listed)} more" if len(members) > len(listed) else ""
    return f"members {', '.join(labels)}{others} are"
