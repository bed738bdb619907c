"""Small grids, and a way to interpolate them to positions through `Geometry`, for the tests of grids.

The field of a test's state is called "f" unless the test says otherwise.
"""

import numpy as np
import xarray as xr

from xdarn.grids.geometry import Geometry


def table(**columns):
    """Return a table of observations. Each column is a sequence, or a sequence and its attributes."""
    variables = {}
    for name, column in columns.items():
        values, attrs = column if isinstance(column, tuple) else (column, {})
        variables[name] = ("obs", np.asarray(values), attrs)
    return xr.Dataset(variables)


def interpolation_matrix(state, name, observations):
    """Return the matrix that interpolates the variable `name` to the observations, and each row's status."""
    count = observations.sizes["obs"]
    geometry = Geometry(state, [name])
    return geometry.interpolation(observations, variable=np.zeros(count, int), wanted=np.ones(count, bool))


def interpolate_field(state, name="f", observations=None, **columns):
    """Return a variable interpolated to some observations, with NaN for unused ones, and their status.

    Without `observations`, the table is made of `columns`. Also checks that the weights are positive and sum
    to 1.
    """
    if observations is None:
        observations = table(**columns)
    matrix, status = interpolation_matrix(state, name, observations)
    is_used = status == 0
    np.testing.assert_allclose(matrix.sum(axis=1), is_used, atol=1e-12)
    assert (matrix.data > 0).all()

    field = state[name]
    if "member" in field.dims:
        field = field.mean("member")
    return np.where(is_used, matrix @ field.values.astype(float).ravel(), np.nan), status


def smooth(lon, lat):
    """Return a field that is smooth all over the sphere, with slopes of up to 0.065 a degree."""
    lon = np.radians(lon)
    lat = np.radians(lat)
    return np.cos(lat) * (np.cos(lon) + 2 * np.sin(lon)) + 3 * np.sin(lat)


def random_places(count, seed=0, south=-90.0):
    """Return random longitudes and latitudes, spread evenly over the sphere north of the latitude `south`."""
    rng = np.random.default_rng(seed)
    lon = rng.uniform(-180, 180, count)
    sin_lat = rng.uniform(np.sin(np.radians(south)), 1, count)
    return lon, np.degrees(np.arcsin(sin_lat))


def rectilinear(lon, lat, field=smooth):
    """Return a state with the function `field` of longitude and latitude on these two axes."""
    lon = np.asarray(lon)
    lat = np.asarray(lat)
    values = field(lon[None].astype(float), lat[:, None].astype(float))
    return xr.Dataset({"f": (("lat", "lon"), values)}, {"lon": lon, "lat": lat})


def curvilinear(lon, lat, field=smooth):
    """Return a state with the function `field` at these two-dimensional longitudes and latitudes."""
    dims = ("j", "i")
    return xr.Dataset({"f": (dims, field(lon, lat))}, {"lon": (dims, lon), "lat": (dims, lat)})
