"""Finding a state's missing values that no fill attribute declares, and putting NaN for them.

There are three kinds: values outside the valid range, conventional fill values such as -999, and zeros among
temperatures in kelvin. `fill_verdict` decides on the last two, for the variable as a whole. That takes passes
over all its blocks, so for a lazy one it is put off until some block holds a suspect number. Most never do.
"""

from __future__ import annotations

import re
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from xdarn.errors import warn
from xdarn.io.fill_verdict import FillRules, fill_values
from xdarn.progress import active_client
from xdarn.state.categorical import blocks_of
from xdarn.state.layout import state_variables
from xdarn.state.ranges import valid_range, without_range

#: A valid range is widened by this fraction of its ends, which may have been rounded.
_RANGE_TOLERANCE = 1e-6
#: The names of visibility and cloud height. Reports of these are capped.
_CAPPED_QUANTITY = re.compile(r"\bvis(ib\w*)?\b|ceiling|cloud.base")
#: How the name of a dask array starts once it is screened.
_SCREENED = "screened"

#: The lock of each masker that threads are using. A lock cannot be sent to a worker, so none is in the
#: masker.
_locks: weakref.WeakKeyDictionary[_FillMasker, threading.Lock] = weakref.WeakKeyDictionary()


def mask_undeclared_fills(dataset: xr.Dataset, where: str) -> None:
    """Put NaN for the undeclared missing values of each state variable. Arrays are replaced, not changed.

    `where` names the Dataset in warnings.
    """
    is_xdarn_output = "xdarn_version" in dataset.attrs
    for name in state_variables(dataset):
        variable = dataset.variables[name]
        is_lazy = variable.chunks is not None
        if is_lazy and variable.data.name.startswith(_SCREENED):
            continue

        masker = _FillMasker(name, variable, where, is_xdarn_output)
        if is_lazy:
            _screen_lazily(variable, masker)
        else:
            variable.data = masker(variable.data)


def _screen_lazily(variable: xr.Variable, masker: _FillMasker) -> None:
    """Add the masker to the graph of a dask variable."""
    # Integers must become floats to hold NaN, so they are searched now and left alone if none is missing.
    data = variable.data
    if data.dtype.kind != "f" and all(masker(block) is block for block in blocks_of(data)):
        return
    if active_client() is not None:
        masker.decide_on_cluster()

    data = data.astype(np.result_type(np.float32, data.dtype))
    name = f"{_SCREENED}-{tokenize(data.name, masker)}"
    variable.data = data.map_blocks(masker, name=name, dtype=data.dtype, meta=data._meta)


class _FillMasker:
    """A function that puts NaN for the undeclared missing values in an array, or block, of one variable."""

    def __init__(self, name: str, variable: xr.Variable, where: str, is_xdarn_output: bool) -> None:
        """If no value lies in the variable's valid range, that is removed from it."""
        self._subject = f"{where}: {name!r}"
        self._member_axis = variable.dims.index("member")
        valid = _trusted_range(variable, self._subject)
        if is_xdarn_output:  # release 1 wrote analyses that leave their range, and these must open whole
            valid = None

        attrs = variable.attrs
        all_names = f"{name} {attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()
        self._rules = FillRules(
            valid=valid,
            is_kelvin=str(attrs.get("units", "")).lower() in ("k", "kelvin", "degk"),
            is_capped=bool(_CAPPED_QUANTITY.search(all_names)),
        )
        #: All the variable's values, until its `_fills` have been decided from them.
        self._whole: Any = variable.data
        self._fills: list[float] | None = None

    def __dask_tokenize__(self) -> tuple:
        return self._subject, self._member_axis, repr(self._rules)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return a copy of `values` with NaN where they are missing; `values` itself if none is."""
        if not values.size:
            return values
        least, greatest = _least_and_greatest(values)
        valid = self._rules.valid
        if valid is not None and (least < valid[0] or greatest > valid[1]):
            self._warn_if_invalid_values_differ(values)
            values = _with_nan(values, self._is_invalid(values))
            least, greatest = _least_and_greatest(values)

        if not self._rules.are_suspect(values, least, greatest):
            return values
        is_fill = np.isin(values, self._decided_fills())
        return _with_nan(values, is_fill) if is_fill.any() else values

    def decide_on_cluster(self) -> None:
        """Decide now, since the blocks may be spread over workers that cannot read each other's."""
        is_suspect = self._whole.map_blocks(
            self._block_is_suspect(), chunks=(1,) * self._whole.ndim, dtype=bool
        )
        if is_suspect.any().compute():
            self._decided_fills(scheduler=None)
        else:
            self._fills = []
            self._whole = None

    def _block_is_suspect(self) -> Any:
        rules = self._rules

        def is_suspect(block: np.ndarray) -> np.ndarray:
            if rules.valid is not None:
                block = _with_nan(block, (block < rules.valid[0]) | (block > rules.valid[1]))
            verdict = bool(block.size) and rules.are_suspect(block, *_least_and_greatest(block))
            return np.full((1,) * block.ndim, verdict)

        return is_suspect

    def _decided_fills(self, scheduler: str | None = "synchronous") -> list[float]:
        """Return the variable's fill values. The first caller finds them, and warns of each."""

        def valid_blocks() -> Iterator[np.ndarray]:
            is_lazy = hasattr(self._whole, "dask")
            for part in self._whole.blocks.ravel() if is_lazy else [self._whole]:
                block = part.compute(scheduler=scheduler) if is_lazy else part
                yield block if self._rules.valid is None else _with_nan(block, self._is_invalid(block))

        with _locks.setdefault(self, threading.Lock()):
            if self._fills is None:
                self._fills = fill_values(valid_blocks, self._rules)
                self._whole = None
                for number in self._fills:
                    warn(
                        f"{self._subject} holds {number:.7g}, which looks like an undeclared fill value and "
                        "is taken as missing. Declare it as missing_value or, if it is real, give a "
                        "valid_range that ends near it"
                    )
            return self._fills

    def _is_invalid(self, values: np.ndarray) -> np.ndarray:
        assert self._rules.valid is not None
        low, high = map(np.float64, self._rules.valid)
        return (values < low) | (values > high)

    def _warn_if_invalid_values_differ(self, values: np.ndarray) -> None:
        """Warn of values outside the valid range unless, like land, they are alike in all members."""
        first_member = values.take([0], self._member_axis)
        if (self._is_invalid(values) & (values != first_member)).any():
            warn(
                f"{self._subject} has values outside its valid range that differ between members. They are "
                "taken as missing; if they are real, widen or remove valid_range, valid_min and valid_max"
            )


def _least_and_greatest(values: np.ndarray) -> tuple[float, float]:
    return float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))


def _with_nan(values: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    nan = np.result_type(np.float32, values.dtype).type(np.nan)
    return np.where(is_missing, nan, values)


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
