"""Missing values that no fill attribute declares: those outside the valid range, and sentinels like -999.

Each array, or each block of a lazy one, is judged on its own, so this costs no pass over the files.
Only zeros in kelvin need more to go by, which a look at one block usually gives.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from dask.base import tokenize

from xdarn.errors import warn
from xdarn.state.classes import pieces
from xdarn.state.layout import state_variables
from xdarn.state.ranges import valid_range, without_range

# Numbers as "%+.6e" spells them.
_CONVENTIONAL = re.compile(
    r"[+-]9\.99+0*e\+(0[2-9]|[1-3]\d)|-9\.9+0*e\+01|\+9\.9990*e\+01"  # 999, -9999.9, 9.999e20, -99, 99.99
    r"|[+-][19]\.0+e\+(1[05]|[23]\d)|-8\.888+0*e\+0[3-6]"  # 1e20, -1e34, CDO's -9e33, DART's -888888
    r"|[+-]3\.276[678]00e\+04|\+6\.553[45]00e\+04|[+-]2\.147484e\+09|\+4\.294967e\+09|-9\.223372e\+18"
    r"|[+-](9\.969210e\+36|3\.40\d+e\+38|1\.797693e\+308)|\+1\.267651e\+30"  # NetCDF's, the largest, HYCOM's
)
_INNER = (-999.0, -9999.0)  # looked for also where they are not the extreme
_NEAR = 0.25  # of a number's size: where a field that really passes through it has other values too
_ROUNDING = 1e-6
_COLDEST = 150.0  # kelvin
_CAPPED = re.compile(r"\bvis(ib\w*)?\b|ceiling|cloud.base")  # 9999 is a value of these
_LAYER, _PARTLY = "screened", "partly-screened"


def screen(dataset: xr.Dataset, where: str, look: bool = True) -> None:
    """Put NaN for the undeclared missing values of each state variable. Arrays are replaced, not changed.

    Unless it may `look` at a lazy variable in kelvin, it leaves that to be screened again.
    """
    for name in state_variables(dataset):
        variable = dataset.variables[name]
        data, lazy = variable.data, variable.chunks is not None
        if lazy and data.name.startswith(_LAYER if look else (_LAYER, _PARTLY)):
            continue
        judge = _Judge.of(name, variable, where, ours="xdarn_version" in dataset.attrs)
        if lazy and look and judge.kelvin:
            judge = replace(judge, warm=_is_warm(variable))
        if not lazy:
            variable.data = judge(data)
        elif data.dtype.kind == "f" or any(judge(piece) is not piece for piece in pieces(data)):
            data = data.astype(np.result_type(np.float32, data.dtype))
            label = f"{_PARTLY if judge.kelvin and not look else _LAYER}-{tokenize(data.name, judge)}"
            variable.data = data.map_blocks(judge, name=label, dtype=data.dtype, meta=data._meta)


@dataclass(frozen=True)
class _Judge:
    """Takes values of one variable to the same with NaN where missing; to the very same if none is."""

    subject: str
    axis: int  # of the members
    valid: tuple[float, float] | None
    kelvin: bool
    capped: bool
    warm: bool = False  # known to be far above 0 K, even where a block holds nothing else

    @classmethod
    def of(cls, name: str, variable: xr.Variable, where: str, ours: bool) -> _Judge:
        attrs, subject = variable.attrs, f"{where}: {name!r}"
        valid = valid_range(attrs)
        if valid is not None:
            slack = _ROUNDING * max(abs(end) for end in valid if np.isfinite(end))
            valid = valid[0] - slack, valid[1] + slack
            if _excludes_all(valid, variable):
                warn(
                    f"{subject} has no value in its valid range, {valid_range(attrs)}, which is therefore "
                    "ignored; correct or remove the attribute (was it left by a change of units?)"
                )
                variable.attrs, valid = without_range(attrs), None
        if ours:  # release 1 wrote analyses that leave their range, and they open whole
            valid = None
        words = f"{name} {attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()
        kelvin = str(attrs.get("units", "")).lower() in ("k", "kelvin", "degk")
        return cls(subject, variable.dims.index("member"), valid, kelvin, bool(_CAPPED.search(words)))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        while values.size and (missing := self._missing(values)) is not None:
            values = np.where(missing, np.result_type(np.float32, values.dtype).type(np.nan), values)
        return values

    def _missing(self, values: np.ndarray) -> np.ndarray | None:
        """Where one kind of missing value lies, if any is left."""
        low, high = (float(extreme.reduce(values, axis=None)) for extreme in (np.fmin, np.fmax))
        if self.valid is not None and (low < self.valid[0] or high > self.valid[1]):
            return self._outside(values, *map(np.float64, self.valid))
        for number in (low, high, *(n for n in _INNER if low < n < high)):
            if self._is_suspect(number) and (found := _spike(values, number)) is not None:
                return self._told(found, number)
        warm = self.kelvin and (high > _COLDEST or self.warm)
        if warm and low == 0 and not ((values > 0) & (values < _COLDEST)).any():
            return self._told(values == 0, 0)
        return None

    def _is_suspect(self, number: float) -> bool:
        # An end of the valid range vouches for the numbers on its side, up to itself.
        vouched = self.valid is not None and abs(self.valid[number > 0]) <= 10 * abs(number)
        capped = self.capped and 0 < number < 1e5
        return _is_conventional(number) and not vouched and not capped

    def _outside(self, values: np.ndarray, low: np.float64, high: np.float64) -> np.ndarray:
        outside = (values < low) | (values > high)
        if (outside & (values != values.take([0], self.axis))).any():  # unlike land, which is alike in all
            warn(
                f"{self.subject} has values outside its valid range that differ between members. They are "
                "taken as missing; if they are real, widen or remove valid_range, valid_min and valid_max"
            )
        return outside

    def _told(self, found: np.ndarray, number: float) -> np.ndarray:
        warn(
            f"{self.subject} holds {number:.7g}, which looks like an undeclared fill value and is taken as "
            "missing. Declare it as missing_value or, if it is real, give a valid_range that ends near it"
        )
        return found


def _spike(values: np.ndarray, number: float) -> np.ndarray | None:
    """Where `number` lies, if it is more frequent than all the values near it together."""
    found, reach = values == number, _NEAR * abs(number)
    if not (count := np.count_nonzero(found)):
        return None
    near = (values >= np.float64(number - reach)) & (values <= np.float64(number + reach))
    return found if count > np.count_nonzero(near) - count else None


def _is_warm(variable: xr.Variable) -> bool:
    """Whether the first block with anything but zeros and fills has only what could be a temperature."""
    for piece in pieces(variable.data):
        known = piece[np.isfinite(piece) & (piece != 0)]
        while known.size and (fills := [n for n in (known.min(), known.max()) if _is_conventional(n)]):
            known = known[known != fills[0]]
        if known.size:
            return bool(known.min() >= _COLDEST)
    return False


def _is_conventional(number: float) -> bool:
    return bool(_CONVENTIONAL.fullmatch(f"{number:+.6e}"))


def _excludes_all(valid: tuple[float, float], variable: xr.Variable) -> bool:
    """Whether the variable has values, other than one that stands for land, and none is valid."""
    low, high = map(np.float64, valid)
    seen: set[float] = set()
    for piece in pieces(variable.data):
        if ((piece >= low) & (piece <= high)).any():
            return False
        if (known := piece[np.isfinite(piece)]).size:
            seen |= {known.min(), known.max()}
    return len(seen) > 1
