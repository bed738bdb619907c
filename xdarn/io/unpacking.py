"""Decoding a Dataset that the user opened, so that it has the values that xdarn would read from its file.

xarray may have decoded a variable, and then the scale, offset and fill value are in its `encoding`. Or it may
not have (`mask_and_scale=False`), and then they are still in its `attrs`. Even a decoded variable can hold
missing values that xarray does not know of, such as NetCDF's default fill value.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xdarn.io.kinds import is_numeric
from xdarn.io.packing import FILL_ATTRIBUTES, PACKING_ATTRIBUTES, Packing, unpacked_attributes
from xdarn.io.source import checked_packing


def unpack_dataset(dataset: xr.Dataset, where: str) -> None:
    """Decode in place what xarray left as stored, and forget any packing, which an analysis could overflow.

    Arrays are replaced, not changed. `where` names the Dataset in messages.
    """
    for name, variable in dataset.variables.items():
        has_metadata = bool(variable.attrs or variable.encoding)
        if has_metadata and name not in dataset.dims and is_numeric(variable):
            _unpack_variable(variable, str(name), where)


def _unpack_variable(variable: xr.Variable, name: str, where: str) -> None:
    encoding = variable.encoding
    stored_dtype = np.dtype(encoding.get("dtype", variable.dtype))
    is_from_file = "source" in encoding
    was_unpacked_by_xarray = _has_any(encoding, PACKING_ATTRIBUTES)
    declares_fill_value = "_FillValue" in encoding or "_FillValue" in variable.attrs
    if _has_any(variable.attrs, PACKING_ATTRIBUTES):
        checked_packing(variable.dtype, variable.attrs, name, where)  # raises if the factors are unusable

    # Finish what xarray has decoded.
    if was_unpacked_by_xarray:
        packing = Packing.of(stored_dtype, variable.attrs | encoding)
        variable.attrs = unpacked_attributes(variable.attrs, packing)
        if is_from_file:
            _mask_unpacked_fills(variable, packing)
    elif stored_dtype.kind == "f" and is_from_file and not declares_fill_value:
        _decode(variable)  # xarray does not know NetCDF's default fill value
        encoding["_FillValue"] = np.nan
        encoding.pop("missing_value", None)

    # Decode what it has not. A valid range alone can say that signed integers are meant as unsigned.
    is_still_encoded = _has_any(variable.attrs, FILL_ATTRIBUTES + PACKING_ATTRIBUTES)
    if is_still_encoded or Packing.of(variable.dtype, variable.attrs).stored.kind != variable.dtype.kind:
        _decode(variable)

    if was_unpacked_by_xarray or stored_dtype.kind != variable.dtype.kind:
        stale_keys = ("dtype", *FILL_ATTRIBUTES, *PACKING_ATTRIBUTES)
        variable.encoding = {key: value for key, value in encoding.items() if key not in stale_keys}


def _has_any(metadata: Mapping[Any, Any], keys: tuple[str, ...]) -> bool:
    return any(key in metadata for key in keys)


def _mask_unpacked_fills(variable: xr.Variable, packing: Packing) -> None:
    """Put NaN for the fill values of packed integers that xarray has unpacked like any other number.

    These are NetCDF's default fill value, and the few integers that lie outside the valid range.
    """
    if not packing.packed or packing.stored.kind not in "iu":
        return
    unmasked_fills = [fill for fill in packing.fills if fill != variable.encoding.get("_FillValue")]
    half_step = abs(packing.scale) / 2
    for fill in packing.unscale(unmasked_fills):
        variable.data = variable.where(abs(variable - fill) > half_step).data


def _decode(variable: xr.Variable) -> None:
    """Apply the scale, offset and fill values that the attributes give, and remove those attributes."""
    packing = Packing.of(variable.dtype, variable.attrs)
    if variable.chunks:
        variable.data = variable.data.map_blocks(packing.decode, dtype=packing.dtype)
    else:
        variable.data = packing.decode(variable.data)
    variable.attrs = unpacked_attributes(variable.attrs, packing)
