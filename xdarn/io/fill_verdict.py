"""Deciding which undeclared numbers in a variable are fill values: once for the whole, whatever its blocks.

A conventional fill such as -999 counts if it is the least or the greatest value, and more frequent than all
the values near it together. A zero counts in a variable in kelvin whose other values are all temperatures.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

#: The conventional fill values, as the format "%+.6e" spells them.
_CONVENTIONAL_FILL = re.compile(
    r"""
      [+-]9\.99+0*e\+(0[2-9]|[1-3]\d)   # 999, -9999.9, 9.999e20
    | -9\.9+0*e\+01                     # -99, -99.9
    | \+9\.9990*e\+01                   # 99.99
    | [+-][19]\.0+e\+(1[05]|[23]\d)     # 1e20, -1e34, CDO's -9e33
    | -8\.888+0*e\+0[3-6]               # DART's -888888
    | [+-]3\.276[678]00e\+04            # the ends of int16
    | \+6\.553[45]00e\+04               # the end of uint16
    | [+-]2\.147484e\+09                # the ends of int32
    | \+4\.294967e\+09                  # the end of uint32
    | -9\.223372e\+18                   # the least int64
    | [+-]9\.969210e\+36                # NetCDF's default
    | [+-]3\.40\d+e\+38                 # the largest float32
    | [+-]1\.797693e\+308               # the largest float64
    | \+1\.267651e\+30                  # HYCOM's
    """,
    re.VERBOSE,
)
#: These are looked for among all the values. Other fill values count only as the least or the greatest.
_COMMONEST_FILLS = (-999.0, -9999.0)
#: A field that really passes through a number has other values within this fraction of it too.
_NEIGHBOURHOOD = 0.25
#: The least value, in kelvin, that is taken for an absolute temperature.
_MIN_TEMPERATURE = 150.0


@dataclass(frozen=True)
class FillRules:
    """What a variable's attributes say about which numbers could be its fill values."""

    #: The least and the greatest valid value, if the variable has a range that can be trusted.
    valid: tuple[float, float] | None
    is_kelvin: bool
    #: Whether it is a quantity such as visibility, whose reports are capped, so that 9999 is a real value.
    is_capped: bool

    def could_be_fill(self, number: float) -> bool:
        """Return whether `number` is a conventional fill value, and nothing says that it is real here."""
        if self.is_capped and 0 < number < 1e5:
            return False
        if self.valid is not None:
            # A valid range that ends near the number shows that values of this size are expected.
            low, high = self.valid
            end_on_its_side = high if number > 0 else low
            if abs(end_on_its_side) <= 10 * abs(number):
                return False
        return bool(_CONVENTIONAL_FILL.fullmatch(f"{number:+.6e}"))

    def are_suspect(self, values: np.ndarray, least: float, greatest: float) -> bool:
        """Return whether some values, with these extremes, could hold a fill value. Most blocks cannot."""
        if self.could_be_fill(least) or self.could_be_fill(greatest) or (self.is_kelvin and least == 0):
            return True
        return any(least < fill < greatest and (values == fill).any() for fill in _COMMONEST_FILLS)


@dataclass
class _Extremes:
    """A variable's candidates for a fill value, and the range of its other values."""

    candidates: set[float] = field(default_factory=set)
    least: float = np.inf
    greatest: float = -np.inf
    least_above_zero: float = np.inf


def fill_values(blocks: Callable[[], Iterable[np.ndarray]], rules: FillRules) -> list[float]:
    """Return the undeclared fill values of a variable. Each call of `blocks` yields all its values."""
    extremes = _Extremes()
    for block in blocks():
        _add_block(extremes, block, rules)

    counts = dict.fromkeys(extremes.candidates, 0)
    near_counts = dict.fromkeys(extremes.candidates, 0)
    for block in blocks() if counts else ():
        for number in counts:
            low, high = _neighbourhood(number)
            counts[number] += int(np.count_nonzero(block == number))
            near_counts[number] += int(np.count_nonzero((block >= low) & (block <= high)))

    # Each fill that is found may leave another candidate as the least or the greatest value.
    fills: list[float] = []
    while True:
        real = [number for number in counts if number not in fills]
        least = min([extremes.least, *real])
        greatest = max([extremes.greatest, *real])
        for number in sorted(real):
            low, high = _neighbourhood(number)
            neighbours = near_counts[number] - sum(
                counts[each] for each in (number, *fills) if low <= each <= high
            )
            if number in (least, greatest, *_COMMONEST_FILLS) and counts[number] > neighbours:
                fills.append(number)
                break
        else:
            break

    least_above_zero = min([extremes.least_above_zero, *(number for number in real if number > 0)])
    if rules.is_kelvin and least == 0 and _MIN_TEMPERATURE <= least_above_zero < np.inf:
        fills.append(0.0)
    return fills


def _add_block(extremes: _Extremes, block: np.ndarray, rules: FillRules) -> None:
    values = block[np.isfinite(block)]
    while values.size:
        at_ends = [
            number for number in (float(values.min()), float(values.max())) if rules.could_be_fill(number)
        ]
        common = [fill for fill in _COMMONEST_FILLS if rules.could_be_fill(fill) and (values == fill).any()]
        if not at_ends and not common:
            extremes.least = min(extremes.least, float(values.min()))
            extremes.greatest = max(extremes.greatest, float(values.max()))
            above_zero = values[values > 0]
            if above_zero.size:
                extremes.least_above_zero = min(extremes.least_above_zero, float(above_zero.min()))
            return
        extremes.candidates.update(at_ends + common)
        values = values[~np.isin(values, at_ends + common)]


def _neighbourhood(number: float) -> tuple[np.float64, np.float64]:
    half_width = _NEIGHBOURHOOD * abs(number)
    return np.float64(number - half_width), np.float64(number + half_width)
