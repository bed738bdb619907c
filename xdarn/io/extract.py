"""Copying one member out of a NetCDF file that holds several, with the file's format, types and compression.

Groups, variables and dimensions here are netCDF4's objects. `member_dim` is compared by identity, since a
group may have a dimension of its own with the same name.
"""

from __future__ import annotations

from typing import Any

from xdarn.errors import InputError
from xdarn.io.access import LOCK, open_for_writing, open_raw, slabs
from xdarn.io.atomic import PathLike
from xdarn.io.packing import usable_fill
from xdarn.io.source import attributes
from xdarn.io.stored import storage_chunks
from xdarn.state.ranges import checksum_attributes, statistic_attributes


def extract_member(source: str, target: PathLike, dim: str, index: int) -> None:
    """Copy the file `source` to `target`, keeping only position `index` of the dimension `dim`."""
    with LOCK, open_raw(source) as old:
        data_model = old.data_model
    with open_for_writing(target, "w", format=data_model) as new, LOCK, open_raw(source) as old:
        member_dim = old.dimensions[dim]
        for original, copy in _define_group(old, new, member_dim, source):
            _copy_values(original, copy, member_dim, index)


def _define_group(old: Any, new: Any, member_dim: Any, source: str) -> list[tuple[Any, Any]]:
    """Define in the group `new` all that is in `old`, without values. Return each variable with its copy."""
    attrs = attributes(old)
    for key in checksum_attributes(attrs):
        del attrs[key]
    new.setncatts(attrs)

    for name, dim in old.dimensions.items():
        if dim.isunlimited():
            length = None
        elif dim is member_dim:
            length = 1
        else:
            length = len(dim)
        new.createDimension(name, length)

    for name, datatype in old.enumtypes.items():
        new.createEnumType(datatype.dtype, name, datatype.enum_dict)
    for name, datatype in old.vltypes.items():
        new.createVLType(datatype.dtype, name)
    for name, datatype in old.cmptypes.items():
        new.createCompoundType(datatype.dtype, name)

    pairs = []
    for name, variable in old.variables.items():
        pairs.append((variable, _define_variable(name, variable, new, member_dim, source)))
    for name, group in old.groups.items():
        pairs += _define_group(group, new.createGroup(name), member_dim, source)
    return pairs


def _define_variable(name: str, original: Any, group: Any, member_dim: Any, source: str) -> Any:
    """Define a variable like `original` in `group`, and return it."""
    attrs = attributes(original)
    if any(dim is member_dim for dim in original.get_dims()):
        for key in statistic_attributes(attrs):  # they describe all the members
            del attrs[key]
    fill = attrs.pop("_FillValue", None)

    copy = group.createVariable(
        name,
        _datatype_in_copy(original, group, source),
        original.dimensions,
        fill_value=usable_fill(fill, original.dtype),
        **_storage_options(original, member_dim),
    )
    copy.setncatts(attrs)
    copy.set_auto_maskandscale(False)
    copy.set_auto_chartostring(False)
    return copy


def _datatype_in_copy(variable: Any, group: Any, source: str) -> Any:
    """Return the variable's type. A user-defined type is looked up in the new `group` and those above it."""
    if variable.dtype is str or variable.datatype is variable.dtype:
        return variable.dtype

    name = getattr(variable.datatype, "name", None)
    while group is not None:
        defined_types = group.enumtypes | group.vltypes | group.cmptypes
        if name in defined_types:
            return defined_types[name]
        group = group.parent
    raise InputError(
        f"{source}: the type {name!r} of {variable.name!r} is another group's; it cannot be copied"
    )


def _storage_options(variable: Any, member_dim: Any) -> dict[str, Any]:
    """Return the keywords of `createVariable` for the variable's byte order, chunks and compression."""
    filters = variable.filters()
    if filters is None:  # NetCDF 3
        return {}
    options = {
        "endian": variable.endian(),
        "shuffle": filters["shuffle"],
        "fletcher32": filters["fletcher32"],
    }

    chunks = variable.chunking()
    if isinstance(chunks, list):
        options["chunksizes"] = [
            1 if dim is member_dim else length
            for dim, length in zip(variable.get_dims(), chunks, strict=True)
        ]

    for name in ("zlib", "zstd", "bzip2"):
        if filters.get(name):
            options.update(compression=name, complevel=filters["complevel"])
    if filters.get("szip"):
        options["compression"] = "szip"
        options.update({f"szip_{key}": value for key, value in filters["szip"].items()})
    if filters.get("blosc"):
        blosc = filters["blosc"]
        options.update(
            compression=blosc["compressor"], blosc_shuffle=blosc["shuffle"], complevel=filters["complevel"]
        )
    return options


def _copy_values(original: Any, copy: Any, member_dim: Any, index: int) -> None:
    """Copy the values of member `index`, or all the values of a variable that has no members."""
    member_axes = [axis for axis, dim in enumerate(original.get_dims()) if dim is member_dim]
    shape = list(original.shape)
    for axis in member_axes:
        shape[axis] = 1

    for region in slabs(shape, storage_chunks(original)):
        original_region = list(region)
        for axis in member_axes:
            original_region[axis] = slice(index, index + 1)
        values = original[tuple(original_region) or ...]
        try:
            copy[region or ...] = values
        except IndexError:  # older netCDF4 takes a scalar string only at index 0, which newer refuses
            copy[0] = values
