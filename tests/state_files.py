"""Small state files, written with netCDF4 alone so that the tests do not rely on what they test."""

import netCDF4
import numpy as np
import xarray as xr


def write(path, variables, format="NETCDF4", unlimited=(), storage=None, **attrs):
    """Write a NetCDF file with the global attributes `attrs`, and return its path.

    `variables` maps each name to (dims, stored values) or (dims, stored values, attributes), with the dims in
    one string such as "lat lon". `storage` maps a name to keywords of `createVariable`, such as `zlib`.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts(attrs)
        for name, (dim_names, values, *optional_attrs) in variables.items():
            dims = dim_names.split()
            values = np.asarray(values)
            variable_attrs = dict(*optional_attrs)
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, None if dim in unlimited else size)

            fill_value = variable_attrs.pop("_FillValue", None)
            options = (storage or {}).get(name, {})
            variable = file.createVariable(name, values.dtype, dims, fill_value=fill_value, **options)
            variable.setncatts(variable_attrs)
            variable.set_auto_maskandscale(False)
            variable[...] = values
    return path


def field(seed, shape=(6, 5)):
    """Return random float32 temperatures around 280 K."""
    return np.random.default_rng(seed).normal(280, 3, shape).astype("f4")


def member(seed, /, **more):
    """Return the variables of one member for `write`: the temperature `field(seed)`, its axes, and `more`."""
    return {
        "lat": ("lat", np.arange(6.0), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(5.0), {"units": "degrees_east"}),
        "t": ("lat lon", field(seed), {"units": "K"}),
    } | more


def write_members(folder, count=3, more=lambda k: {}, **options):
    """Write m0.nc, m1.nc... and return their paths. `more(k)` gives further variables for member k."""
    return [write(folder / f"m{k}.nc", member(k, **more(k)), **options) for k in range(count)]


def ensemble():
    """Return as a Dataset the three members that `write_members` writes by default."""
    values = np.stack([field(k) for k in range(3)])
    coords = {"lat": np.arange(6.0), "lon": np.arange(5.0)}
    return xr.Dataset({"t": (("member", "lat", "lon"), values, {"units": "K"})}, coords)


def stored(path, name):
    """Return a variable's numbers as the file stores them, neither masked nor unpacked."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return file[name][...]


def contents(folder):
    """Return every path under `folder`, with its bytes if it is a file and None otherwise."""
    return {path: path.read_bytes() if path.is_file() else None for path in folder.rglob("*")}
