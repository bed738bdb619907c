"""The numbers a file stores and the values they stand for: fill values, scale and offset."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import netCDF4
import numpy as np

from xdarn.state.ranges import RANGE_ATTRIBUTES

FILL_ATTRIBUTES = ("_FillValue", "missing_value")
PACKING_ATTRIBUTES = ("scale_factor", "add_offset", "_Unsigned")
_SPARE = 8
_OPPOSITE = {"valid_min": "valid_max", "valid_max": "valid_min"}


@dataclass(frozen=True)
class Packing:
    """How one variable of one file holds its values."""

    stored: np.dtype  # with the sign that the attributes give it
    dtype: np.dtype  # of the values
    fills: tuple[Any, ...] = ()
    packed: bool = False
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, dtype: np.dtype, attrs: Mapping[str, Any], default_fill: bool = False) -> Packing:
        """The packing of a numeric variable with these raw attributes.

        With `default_fill`, NetCDF's default fill is missing in plain integers too, which makes them floats.
        """
        declared = dtype.newbyteorder("=")
        stored = _signed_or_not(declared, attrs)
        factors = {k: np.ravel(attrs[k])[0] for k in ("scale_factor", "add_offset") if k in attrs}
        fills = [fill for key in FILL_ATTRIBUTES for fill in _numbers(attrs.get(key, ()), declared)]
        half = stored == np.float16  # which NetCDF lacks
        defaulted = stored.kind == "f" or ((factors or default_fill) and stored.itemsize > 1)
        if "_FillValue" not in attrs and defaulted and not half:
            fills += _numbers(netCDF4.default_fillvals[stored.str[1:]], stored)
        fills += (_spare_codes(stored, attrs) or []) if factors else []
        values = stored
        if factors or fills or half:
            kinds = [f.dtype for f in factors.values() if f.dtype.kind == "f"]
            values = np.result_type(np.float32, stored, *kinds)
        scale, offset = float(factors.get("scale_factor", 1)), float(factors.get("add_offset", 0))
        distinct = tuple({fill.astype(stored)[()] for fill in fills if fill == fill})
        return cls(stored, values, distinct, bool(factors), scale, offset)

    def decode(self, raw: np.ndarray) -> np.ndarray:
        """The values that `raw` stands for, NaN where it is missing. `raw` is left as it is."""
        raw = np.asarray(raw).astype(self.stored, copy=False)
        values = self.unscale(raw) if self.packed else raw.astype(self.dtype, copy=False)
        for fill in self.fills:
            if (missing := raw == fill).any():
                values = np.where(missing, self.dtype.type(np.nan), values)
        return values

    def unscale(self, raw: Any) -> np.ndarray:
        """Apply scale and offset alone."""
        return np.asarray(np.asarray(raw, dtype=np.float64) * self.scale + self.offset, dtype=self.dtype)

    def limits(self, attrs: Mapping[str, Any]) -> tuple[int, int]:
        """The least and greatest stored integers that stand for a value."""
        low, high = int(np.iinfo(self.stored).min), int(np.iinfo(self.stored).max)
        low, high = max(low, -(2**53)), min(high, 2**53)
        valid = {k: v for k in RANGE_ATTRIBUTES if (v := np.ravel(attrs.get(k, []))).dtype.kind in "iu"}
        for key, numbers in valid.items() if self.packed else ():
            numbers = numbers.astype(self.stored)
            low = low if key == "valid_max" else max(low, int(numbers[0]))
            high = high if key == "valid_min" else min(high, int(numbers[-1]))
        for fill in sorted(map(int, self.fills)):
            low = fill + 1 if low <= fill <= low + 2 else low
        for fill in sorted(map(int, self.fills), reverse=True):
            high = fill - 1 if high - 2 <= fill <= high else high
        return low, high

    def encode(self, values: np.ndarray, attrs: Mapping[str, Any]) -> tuple[np.ndarray, int]:
        """The stored numbers nearest to finite `values`, and how many had to be held at a limit."""
        exact = (values.astype(np.float64) - self.offset) / self.scale if self.packed else values
        if self.stored.kind == "f":
            return exact.astype(self.stored), 0
        low, high = self.limits(attrs)
        rounded = np.rint(exact, dtype=np.float64)
        nearest = np.clip(rounded, low, high)
        held = np.count_nonzero(nearest != rounded)
        taken = np.isin(nearest, self.fills)
        if taken.any():  # a fill value in the middle of the range: take the nearest free number
            free = np.setdiff1d(np.add.outer(np.array(self.fills, dtype=float), [-1, 1]), self.fills)
            free = free[(free >= low) & (free <= high)]
            nearest[taken] = free[np.abs(exact[taken, None] - free).argmin(axis=1)]
        return nearest.astype(self.stored), int(held)

    def covering(self, least: float, greatest: float, attrs: Mapping[str, Any]) -> Packing:
        """A packing that can hold these values: this one, or it shifted by whole steps, or a coarser one."""
        low, high = self.limits(attrs)
        first, last = sorted(round((value - self.offset) / self.scale) for value in (least, greatest))
        if low <= first and last <= high:
            return self
        kind = factor_type(attrs)
        # The offset is rounded to its attribute's type, so leave room for that at both ends.
        margin = float(np.spacing(kind(max(abs(least), abs(greatest)))))
        needed = (greatest - least + 4 * margin) / (high - low - 4)
        if needed <= abs(self.scale):
            shift = (first + last - low - high) // 2
            return replace(self, offset=float(kind(self.offset + shift * self.scale)))
        scale = float(kind(needed))
        return replace(self, scale=scale, offset=float(kind((least + greatest - (low + high) * scale) / 2)))


def factor_type(attrs: Mapping[str, Any]) -> type[np.floating]:
    """The type in which a variable's scale and offset are to be stated."""
    like = np.asarray(attrs.get("scale_factor", attrs.get("add_offset"))).dtype
    return like.type if like.kind == "f" else np.float64


def unpacked_attributes(attrs: Mapping[str, Any], packing: Packing) -> dict[str, Any]:
    """The attributes that describe a variable's values, once it is unpacked."""
    kept = {k: v for k, v in attrs.items() if k not in FILL_ATTRIBUTES + PACKING_ATTRIBUTES}
    ranges = {key: np.asarray(kept.pop(key)) for key in RANGE_ATTRIBUTES if key in kept}
    if packing.packed and _spare_codes(packing.stored, attrs) is not None:
        return kept
    for key, ends in ranges.items():
        if (
            ends.dtype.kind in "iu"
            and packing.stored.kind in "iu"
            and ends.itemsize == packing.stored.itemsize
        ):
            ends = ends.astype(packing.stored)
        # Floats beside packed integers are already in the values' terms, as in NCEP's reanalyses.
        if not packing.packed or ends.dtype.kind not in "iu" + packing.stored.kind:
            kept[key] = attrs[key] if ends is ranges[key] else ends[()]
        elif packing.scale > 0:
            kept[key] = packing.unscale(ends)[()]
        else:
            kept[_OPPOSITE.get(key, key)] = np.flip(packing.unscale(ends))[()]
    return kept


def is_misfit(fill: Any, dtype: np.dtype) -> bool:
    """Whether a `_FillValue` is not one number of its variable's type. NetCDF writes nothing beside such."""
    return fill is not None and (np.size(fill) != 1 or np.asarray(fill).dtype != dtype.newbyteorder("="))


def usable_fill(fill: Any, dtype: Any) -> Any:
    """A `_FillValue` in its variable's type, as NetCDF demands; None if that cannot hold it, as NaN."""
    if fill is None or np.dtype(dtype).kind not in "fiu":
        return fill
    return next((number[()] for number in _numbers(fill, np.dtype(dtype))), None)


def _spare_codes(stored: np.dtype, attrs: Mapping[str, Any]) -> list[np.ndarray] | None:
    """The few integers outside a valid range that only restates the type's, and so limits no quantity."""
    ends = np.ravel(attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")]))
    if stored.kind not in "iu" or stored.itemsize == 1 or ends.dtype.kind not in "iu" or len(ends) != 2:
        return None
    (low, high), whole = ends.astype(stored).tolist(), np.iinfo(stored)
    if low - whole.min + whole.max - high > _SPARE:
        return None
    return [np.asarray(code, stored) for code in (*range(whole.min, low), *range(high + 1, whole.max + 1))]


def _signed_or_not(declared: np.dtype, attrs: Mapping[str, Any]) -> np.dtype:
    """The type meant, by `_Unsigned` or by a valid range that only an unsigned type holds (CF 2.2)."""
    said = str(attrs.get("_Unsigned")).lower()
    if declared.kind == "u" and said == "false":
        return np.dtype(f"i{declared.itemsize}")
    if declared.kind != "i" or said == "false":
        return declared
    unsigned = np.dtype(f"u{declared.itemsize}")
    ends = np.ravel(attrs.get("valid_range", [attrs.get("valid_min", -1), attrs.get("valid_max", -1)]))
    implied = declared.itemsize <= 2 and ends.dtype.kind in "iu" and len(ends) == 2 and ends[0] >= 0
    implied = implied and np.iinfo(declared).max < ends[1] <= np.iinfo(unsigned).max
    return unsigned if said == "true" or implied else declared


def _numbers(attribute: Any, dtype: np.dtype) -> list[np.ndarray]:
    """The entries of a fill attribute in the variable's type; files give them as doubles or text too."""
    numbers = []
    for entry in np.ravel(attribute):
        try:
            number = np.asarray(float(entry.rstrip("fF")) if isinstance(entry, str) else entry)
        except ValueError:
            continue
        if dtype.kind == "f" or (np.isfinite(number) and number == np.rint(number)):
            with np.errstate(all="ignore"):
                cast = number.astype(dtype)
            if dtype.kind == "f" or cast == number or cast.astype(f"u{dtype.itemsize}") == number:
                numbers.append(cast)
    return numbers
