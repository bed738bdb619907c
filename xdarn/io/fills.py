"""Finding a state's missing values that no fill attribute declares, and putting NaN for them.

There are three kinds: values outside the valid range, conventional fill values such as -999, and zeros among
temperatures in kelvin.

Each array, or each block of a lazy one, is judged on its own, so this costs no extra pass over the files.
Only zeros in kelvin need more to go by, since a block that is all land holds nothing else. Computing one
block usually settles whether the variable is a temperature.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from dask.base import tokenize

from xdarn.errors import warn
from xdarn.state.categorical import blocks_of
from xdarn.state.layout import state_variables
from xdarn.state.ranges import valid_range, without_range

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
#: A valid range is widened by this fraction of its ends, which may have been rounded.
_RANGE_TOLERANCE = 1e-6
#: The least value, in kelvin, that is taken for an absolute temperature.
_MIN_TEMPERATURE = 150.0
#: The names of visibility and cloud height. Reports of these are capped, so that 9999 is a real value.
_CAPPED_QUANTITY = re.compile(r"\bvis(ib\w*)?\b|ceiling|cloud.base")

# How the name of a dask array starts once it is screened: fully, or without knowing if it is a temperature.
_SCREENED = "screened"
_PARTLY_SCREENED = "partly-screened"


def mask_undeclared_fills(dataset: xr.Dataset, where: str, look: bool = True) -> None:
    """Put NaN for the undeclared missing values of each state variable. Arrays are replaced, not changed.

    `look` allows computing a block of a lazy variable in kelvin, to see whether it is a temperature. Without
    it, such a variable is left to be screened again later. `where` names the Dataset in warnings.
    """
    finished_prefixes = (_SCREENED,) if look else (_SCREENED, _PARTLY_SCREENED)
    is_xdarn_output = "xdarn_version" in dataset.attrs
    for name in state_variables(dataset):
        variable = dataset.variables[name]
        is_lazy = variable.chunks is not None
        if is_lazy and variable.data.name.startswith(finished_prefixes):
            continue

        masker = _FillMasker.for_variable(name, variable, where, is_xdarn_output)
        if is_lazy:
            _screen_lazily(variable, masker, may_compute=look)
        else:
            variable.data = masker(variable.data)


def _screen_lazily(variable: xr.Variable, masker: _FillMasker, may_compute: bool) -> None:
    """Add the masker to the graph of a dask variable."""
    prefix = _SCREENED
    if masker.is_kelvin and may_compute:
        masker = replace(masker, is_temperature=_looks_like_temperature(variable))
    elif masker.is_kelvin:
        prefix = _PARTLY_SCREENED

    # Integers must become floats to hold NaN, so they are searched now and left alone if none is missing.
    data = variable.data
    if data.dtype.kind != "f" and all(masker(block) is block for block in blocks_of(data)):
        return

    data = data.astype(np.result_type(np.float32, data.dtype))
    name = f"{prefix}-{tokenize(data.name, masker)}"
    variable.data = data.map_blocks(masker, name=name, dtype=data.dtype, meta=data._meta)


@dataclass(frozen=True)
class _FillMasker:
    """A function that puts NaN for the undeclared missing values in an array, or block, of one variable."""

    #: The file and the variable, as warnings name them.
    subject: str
    member_axis: int
    #: The least and the greatest valid value, if the variable has a range that can be trusted.
    valid: tuple[float, float] | None
    is_kelvin: bool
    #: Whether it is a `_CAPPED_QUANTITY`.
    is_capped: bool
    #: Whether it is known to lie far above 0 K, so that zeros are missing even in a block of nothing else.
    is_temperature: bool = False

    @classmethod
    def for_variable(cls, name: str, variable: xr.Variable, where: str, is_xdarn_output: bool) -> _FillMasker:
        """Return the masker for a state variable, and drop its valid range if no value lies in that."""
        subject = f"{where}: {name!r}"
        valid = _trusted_range(variable, subject)
        if is_xdarn_output:  # release 1 wrote analyses that leave their range, and these must open whole
            valid = None

        attrs = variable.attrs
        all_names = f"{name} {attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()
        return cls(
            subject=subject,
            member_axis=variable.dims.index("member"),
            valid=valid,
            is_kelvin=str(attrs.get("units", "")).lower() in ("k", "kelvin", "degk"),
            is_capped=bool(_CAPPED_QUANTITY.search(all_names)),
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return a copy of `values` with NaN where they are missing; `values` itself if none is."""
        if not values.size:
            return values
        # Masking one fill value may leave another as the least or greatest value, so look again each time.
        while True:
            is_missing = self._find_missing(values)
            if is_missing is None:
                return values
            nan = np.result_type(np.float32, values.dtype).type(np.nan)
            values = np.where(is_missing, nan, values)

    def _find_missing(self, values: np.ndarray) -> np.ndarray | None:
        """Return a mask of the first kind of missing value that is found; None if there is none."""
        least = float(np.fmin.reduce(values, axis=None))
        greatest = float(np.fmax.reduce(values, axis=None))
        if self.valid is not None and (least < self.valid[0] or greatest > self.valid[1]):
            return self._outside_range(values, self.valid)

        candidates = [least, greatest] + [fill for fill in _COMMONEST_FILLS if least < fill < greatest]
        for number in filter(self._could_be_fill, candidates):
            is_fill = _mask_if_isolated(values, number)
            if is_fill is not None:
                self._warn_of_fill(number)
                return is_fill

        may_be_temperature = self.is_kelvin and (greatest > _MIN_TEMPERATURE or self.is_temperature)
        if may_be_temperature and least == 0:
            has_small_values = ((values > 0) & (values < _MIN_TEMPERATURE)).any()
            if not has_small_values:
                self._warn_of_fill(0)
                return values == 0
        return None

    def _could_be_fill(self, number: float) -> bool:
        """Return whether `number` is a conventional fill value, and nothing says that it is real here."""
        if self.is_capped and 0 < number < 1e5:
            return False
        if self.valid is not None:
            # A valid range that ends near the number shows that values of this size are expected.
            low, high = self.valid
            end_on_its_side = high if number > 0 else low
            if abs(end_on_its_side) <= 10 * abs(number):
                return False
        return _is_conventional_fill(number)

    def _outside_range(self, values: np.ndarray, valid: tuple[float, float]) -> np.ndarray:
        """Return a mask of the invalid values, and warn unless, like land, they are alike in all members."""
        low, high = map(np.float64, valid)
        is_outside = (values < low) | (values > high)
        first_member = values.take([0], self.member_axis)
        if (is_outside & (values != first_member)).any():
            warn(
                f"{self.subject} has values outside its valid range that differ between members. They are "
                "taken as missing; if they are real, widen or remove valid_range, valid_min and valid_max"
            )
        return is_outside

    def _warn_of_fill(self, number: float) -> None:
        warn(
            f"{self.subject} holds {number:.7g}, which looks like an undeclared fill value and is taken as "
            "missing. Declare it as missing_value or, if it is real, give a valid_range that ends near it"
        )


def _trusted_range(variable: xr.Variable, subject: str) -> tuple[float, float] | None:
    """Return the valid range, widened for rounding. One that no value lies in is removed, with a warning."""
    declared = valid_range(variable.attrs)
    if declared is None:
        return None

    tolerance = _RANGE_TOLERANCE * max(abs(end) for end in declared if np.isfinite(end))
    widened = (declared[0] - tolerance, declared[1] + tolerance)
    if _excludes_all_values(widened, variable):
        warn(
            f"{subject} has no value in its valid range, {declared}, which is therefore "
            "ignored; correct or remove the attribute (was it left by a change of units?)"
        )
        variable.attrs = without_range(variable.attrs)
        return None
    return widened


def _excludes_all_values(valid: tuple[float, float], variable: xr.Variable) -> bool:
    """Return whether no value is valid. A single value throughout does not count, as it may be all land."""
    low, high = map(np.float64, valid)
    extremes: set[float] = set()
    for block in blocks_of(variable.data):
        if ((block >= low) & (block <= high)).any():
            return False
        finite = block[np.isfinite(block)]
        if finite.size:
            extremes |= {finite.min(), finite.max()}
    return len(extremes) > 1


def _mask_if_isolated(values: np.ndarray, number: float) -> np.ndarray | None:
    """Return where `number` lies, if it is more frequent than all the values near it together; else None."""
    is_number = values == number
    count = np.count_nonzero(is_number)
    if count == 0:
        return None

    half_width = _NEIGHBOURHOOD * abs(number)
    is_near = (values >= np.float64(number - half_width)) & (values <= np.float64(number + half_width))
    neighbour_count = np.count_nonzero(is_near) - count
    return is_number if count > neighbour_count else None


def _looks_like_temperature(variable: xr.Variable) -> bool:
    """Return whether a variable in kelvin is an absolute temperature rather than, say, a difference.

    It is judged by the first block that holds anything but zeros and fill values.
    """
    for block in blocks_of(variable.data):
        values = _without_extreme_fills(block[np.isfinite(block) & (block != 0)])
        if values.size:
            return bool(values.min() >= _MIN_TEMPERATURE)
    return False


def _without_extreme_fills(values: np.ndarray) -> np.ndarray:
    """Drop the least or the greatest value for as long as either is a conventional fill value."""
    while values.size:
        fills = [extreme for extreme in (values.min(), values.max()) if _is_conventional_fill(extreme)]
        if not fills:
            break
        values = values[values != fills[0]]
    return values


def _is_conventional_fill(number: float) -> bool:
    return bool(_CONVENTIONAL_FILL.fullmatch(f"{number:+.6e}"))
