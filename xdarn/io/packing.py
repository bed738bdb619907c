"""Converting between the numbers that a file stores and the values that they stand for.

    value = stored number * scale_factor + add_offset

A variable that has either of those attributes is "packed", as a rule into 16-bit integers. A stored number
that equals a fill value stands for a missing value, which is NaN in memory.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import netCDF4
import numpy as np

from xdarn.state.ranges import RANGE_ATTRIBUTES

FILL_ATTRIBUTES = ("_FillValue", "missing_value")
PACKING_ATTRIBUTES = ("scale_factor", "add_offset", "_Unsigned")

#: A valid range that leaves out at most this many of its type's integers only reserves them as fill values.
_MAX_RESERVED_CODES = 8
#: Beyond this, float64 does not hold every integer.
_MAX_EXACT_INTEGER = 2**53
_OPPOSITE_LIMIT = {"valid_min": "valid_max", "valid_max": "valid_min"}


@dataclass(frozen=True)
class Packing:
    """How one variable of one file holds its values."""

    #: The type of the stored numbers, signed or unsigned as the attributes say.
    stored: np.dtype
    #: The type of the values.
    dtype: np.dtype
    #: The stored numbers that mean "missing".
    fills: tuple[Any, ...] = ()
    #: Whether there is a `scale_factor` or an `add_offset`.
    packed: bool = False
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, dtype: np.dtype, attrs: Mapping[str, Any], default_fill: bool = False) -> Packing:
        """Return the packing of a numeric variable that has this type and these attributes in its file.

        NetCDF's default fill value counts as missing in floats and packed integers. With `default_fill` it
        does in plain integers too, which makes their values floats.
        """
        declared = dtype.newbyteorder("=")
        stored = _intended_type(declared, attrs)
        factors = {key: np.ravel(attrs[key])[0] for key in ("scale_factor", "add_offset") if key in attrs}
        packed = bool(factors)

        fills = []
        for key in FILL_ATTRIBUTES:
            fills += _fill_numbers(attrs.get(key, ()), declared)
        if "_FillValue" not in attrs and _has_default_fill(stored, also_in_integers=packed or default_fill):
            type_code = stored.str[1:]  # such as "f4"
            fills += _fill_numbers(netCDF4.default_fillvals[type_code], stored)
        if packed:
            fills += _reserved_codes(stored, attrs) or []
        distinct_fills = {fill.astype(stored)[()] for fill in fills if not np.isnan(fill)}

        value_dtype = stored
        if packed or fills or stored == np.float16:
            factor_dtypes = [factor.dtype for factor in factors.values() if factor.dtype.kind == "f"]
            value_dtype = np.result_type(np.float32, stored, *factor_dtypes)

        return cls(
            stored=stored,
            dtype=value_dtype,
            fills=tuple(distinct_fills),
            packed=packed,
            scale=float(factors.get("scale_factor", 1)),
            offset=float(factors.get("add_offset", 0)),
        )

    def decode(self, raw: np.ndarray) -> np.ndarray:
        """Return the values that the stored numbers `raw` stand for. `raw` is left as it is."""
        raw = np.asarray(raw).astype(self.stored, copy=False)
        if self.packed:
            values = self.unscale(raw)
        else:
            values = raw.astype(self.dtype, copy=False)

        for fill in self.fills:
            is_missing = raw == fill
            if is_missing.any():
                values = np.where(is_missing, self.dtype.type(np.nan), values)
        return values

    def unscale(self, raw: Any) -> np.ndarray:
        """Apply the scale and offset to stored numbers, without regard to fill values."""
        return np.asarray(np.asarray(raw, dtype=np.float64) * self.scale + self.offset, dtype=self.dtype)

    def limits(self, attrs: Mapping[str, Any]) -> tuple[int, int]:
        """Return the least and the greatest stored integer that stands for a value."""
        type_range = np.iinfo(self.stored)
        low = max(int(type_range.min), -_MAX_EXACT_INTEGER)
        high = min(int(type_range.max), _MAX_EXACT_INTEGER)

        # The valid range of a packed variable is in stored numbers, if it is given as integers.
        for key in RANGE_ATTRIBUTES:
            ends = np.ravel(attrs.get(key, []))
            if not self.packed or ends.dtype.kind not in "iu":
                continue
            ends = ends.astype(self.stored)
            if key != "valid_max":
                low = max(low, int(ends[0]))
            if key != "valid_min":
                high = min(high, int(ends[-1]))

        # A fill value at an end of the range, or within two of it, moves that end inwards past itself.
        fills = sorted(int(fill) for fill in self.fills)
        for fill in fills:
            if low <= fill <= low + 2:
                low = fill + 1
        for fill in reversed(fills):
            if high - 2 <= fill <= high:
                high = fill - 1
        return low, high

    def encode(self, values: np.ndarray, attrs: Mapping[str, Any]) -> tuple[np.ndarray, int]:
        """Return the stored numbers nearest to finite `values`, and how many were clipped to the limits."""
        exact = values
        if self.packed:
            exact = (values.astype(np.float64) - self.offset) / self.scale
        if self.stored.kind == "f":
            return exact.astype(self.stored), 0

        low, high = self.limits(attrs)
        rounded = np.rint(exact, dtype=np.float64)
        nearest = np.clip(rounded, low, high)
        clipped_count = int(np.count_nonzero(nearest != rounded))

        # A value that lands on a fill value in the middle of the range takes the nearest free number instead.
        is_on_fill = np.isin(nearest, self.fills)
        if is_on_fill.any():
            beside_fills = np.add.outer(np.array(self.fills, dtype=float), [-1, 1])
            free = np.setdiff1d(beside_fills, self.fills)
            free = free[(free >= low) & (free <= high)]
            distances = np.abs(exact[is_on_fill, None] - free)  # (values on a fill, free numbers)
            nearest[is_on_fill] = free[distances.argmin(axis=1)]
        return nearest.astype(self.stored), clipped_count

    def covering(self, least: float, greatest: float, attrs: Mapping[str, Any]) -> Packing:
        """Return a packing that can hold the values from `least` to `greatest`.

        That is this one if possible. The next best has its offset moved by whole steps, which loses no
        precision. The last resort is a coarser scale.
        """
        low, high = self.limits(attrs)
        first, last = sorted(round((value - self.offset) / self.scale) for value in (least, greatest))
        if low <= first and last <= high:
            return self

        # The offset is rounded to its attribute's type, so leave room for that at both ends.
        as_attribute = factor_type(attrs)
        rounding = float(np.spacing(as_attribute(max(abs(least), abs(greatest)))))
        needed_scale = (greatest - least + 4 * rounding) / (high - low - 4)

        # Either way, the middle of the values is put at the middle of the stored range.
        if needed_scale <= abs(self.scale):
            steps = (first + last - low - high) // 2
            offset = self.offset + steps * self.scale
            return replace(self, offset=float(as_attribute(offset)))
        scale = float(as_attribute(needed_scale))
        offset = (least + greatest - (low + high) * scale) / 2
        return replace(self, scale=scale, offset=float(as_attribute(offset)))


def factor_type(attrs: Mapping[str, Any]) -> type[np.floating]:
    """Return the type in which to write a scale and offset: the one that they have, if it is a float."""
    factor = attrs.get("scale_factor", attrs.get("add_offset"))
    dtype = np.asarray(factor).dtype
    return dtype.type if dtype.kind == "f" else np.float64


def unpacked_attributes(attrs: Mapping[str, Any], packing: Packing) -> dict[str, Any]:
    """Return the attributes that describe a variable's values once it is unpacked.

    The fill values, scale and offset are gone, and a valid range in stored numbers is converted to values.
    """
    dropped_keys = FILL_ATTRIBUTES + PACKING_ATTRIBUTES + RANGE_ATTRIBUTES
    unpacked = {key: value for key, value in attrs.items() if key not in dropped_keys}
    if packing.packed and _reserved_codes(packing.stored, attrs) is not None:
        return unpacked  # the valid range says nothing about the quantity

    for key in RANGE_ATTRIBUTES:
        if key not in attrs:
            continue
        attribute = attrs[key]
        ends = np.asarray(attribute)
        are_integers = ends.dtype.kind in "iu"
        if are_integers and packing.stored.kind in "iu" and ends.itemsize == packing.stored.itemsize:
            ends = ends.astype(packing.stored)  # which reads them as unsigned if the variable is
            attribute = ends[()]

        # Floats beside packed integers are already in the values' terms, as in NCEP's reanalyses.
        is_in_stored_numbers = are_integers or ends.dtype.kind == packing.stored.kind
        if not (packing.packed and is_in_stored_numbers):
            unpacked[key] = attribute
        elif packing.scale > 0:
            unpacked[key] = packing.unscale(ends)[()]
        else:  # a negative scale turns the range round
            unpacked[_OPPOSITE_LIMIT.get(key, key)] = np.flip(packing.unscale(ends))[()]
    return unpacked


def is_mistyped_fill(fill: Any, dtype: np.dtype) -> bool:
    """Return whether a `_FillValue` is anything but one number of its variable's type.

    The NetCDF library refuses to write to a variable that has such a fill value.
    """
    if fill is None:
        return False
    return np.size(fill) != 1 or np.asarray(fill).dtype != dtype.newbyteorder("=")


def usable_fill(fill: Any, dtype: Any) -> Any:
    """Return a `_FillValue` in its variable's type, as NetCDF demands.

    Return None if that type cannot hold it, as integers cannot hold NaN.
    """
    if fill is None or np.dtype(dtype).kind not in "fiu":
        return fill
    numbers = _fill_numbers(fill, np.dtype(dtype))
    return numbers[0][()] if numbers else None


def _has_default_fill(stored: np.dtype, also_in_integers: bool) -> bool:
    """Return whether NetCDF's default fill value for this type is to count as missing."""
    if stored.kind == "f":
        return stored != np.float16  # NetCDF lacks this type
    return also_in_integers and stored.itemsize > 1  # in bytes, the default is an ordinary value


def _reserved_codes(stored: np.dtype, attrs: Mapping[str, Any]) -> list[np.ndarray] | None:
    """Return the few integers outside a valid range that spans nearly the whole type; None for other ranges.

    Such a range, as in -32765 to 32767, limits no quantity. It only sets some numbers aside as fill values.
    """
    ends = np.ravel(attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")]))
    if stored.kind not in "iu" or stored.itemsize == 1 or not _is_integer_pair(ends):
        return None

    low, high = ends.astype(stored).tolist()
    type_range = np.iinfo(stored)
    reserved_count = (low - type_range.min) + (type_range.max - high)
    if reserved_count > _MAX_RESERVED_CODES:
        return None
    codes = [*range(type_range.min, low), *range(high + 1, type_range.max + 1)]
    return [np.asarray(code, stored) for code in codes]


def _is_integer_pair(ends: np.ndarray) -> bool:
    return ends.dtype.kind in "iu" and len(ends) == 2


def _intended_type(declared: np.dtype, attrs: Mapping[str, Any]) -> np.dtype:
    """Return the declared type, made signed or unsigned if the attributes say so.

    They do by `_Unsigned`, or by a valid range that only an unsigned type holds (CF 2.2).
    """
    unsigned_attribute = str(attrs.get("_Unsigned")).lower()
    if declared.kind == "u" and unsigned_attribute == "false":
        return np.dtype(f"i{declared.itemsize}")
    if declared.kind != "i" or unsigned_attribute == "false":
        return declared

    unsigned = np.dtype(f"u{declared.itemsize}")
    if unsigned_attribute == "true":
        return unsigned
    ends = np.ravel(attrs.get("valid_range", [attrs.get("valid_min", -1), attrs.get("valid_max", -1)]))
    if declared.itemsize <= 2 and _is_integer_pair(ends):
        low, high = ends
        if low >= 0 and np.iinfo(declared).max < high <= np.iinfo(unsigned).max:
            return unsigned
    return declared


def _fill_numbers(attribute: Any, dtype: np.dtype) -> list[np.ndarray]:
    """Return the entries of a fill attribute in the variable's type, leaving out any that it cannot hold.

    Files also give them as doubles, or as text such as "-999.f".
    """
    numbers = []
    for entry in np.ravel(attribute):
        if isinstance(entry, str):
            try:
                entry = float(entry.rstrip("fF"))
            except ValueError:
                continue
        number = np.asarray(entry)
        if dtype.kind == "f" or _fits_integer_type(number, dtype):
            with np.errstate(all="ignore"):
                numbers.append(number.astype(dtype))
    return numbers


def _fits_integer_type(number: np.ndarray, dtype: np.dtype) -> bool:
    """Return whether `number` is whole, and within the range of `dtype` or of its unsigned counterpart."""
    if not np.isfinite(number) or number != np.rint(number):
        return False
    with np.errstate(all="ignore"):
        cast = number.astype(dtype)
    return bool(cast == number or cast.astype(f"u{dtype.itemsize}") == number)
