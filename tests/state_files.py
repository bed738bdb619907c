"""Small state files, written with netCDF4 alone so that the tests do not lean on what they test."""

import netCDF4
import numpy as np
import xarray as xr


def write(path, variables, format="NETCDF4", unlimited=(), storage=None, **attrs):
    """`variables` maps each name to (dims, stored values) or (dims, stored values, attributes)."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts(attrs)
        for name, (dims, values, *more) in variables.items():
            dims, values, own = dims.split(), np.asarray(values), dict(*more)
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, None if dim in unlimited else size)
            options = (storage or {}).get(name, {}) | {"fill_value": own.pop("_FillValue", None)}
            variable = file.createVariable(name, values.dtype, dims, **options)
            variable.setncatts(own)
            variable.set_auto_maskandscale(False)
            variable[...] = values
    return path


def field(seed, shape=(6, 5)):
    return np.random.default_rng(seed).normal(280, 3, shape).astype("f4")


def member(seed, /, **more):
    return {
        "lat": ("lat", np.arange(6.0), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(5.0), {"units": "degrees_east"}),
        "t": ("lat lon", field(seed), {"units": "K"}),
    } | more


def write_members(folder, count=3, more=lambda k: {}, **options):
    return [write(folder / f"m{k}.nc", member(k, **more(k)), **options) for k in range(count)]


def ensemble():
    values = np.stack([field(k) for k in range(3)])
    coords = {"lat": np.arange(6.0), "lon": np.arange(5.0)}
    return xr.Dataset({"t": (("member", "lat", "lon"), values, {"units": "K"})}, coords)


def stored(path, name):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return file[name][...]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
