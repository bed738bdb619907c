"""Small problems for the tests of cycles, twins and sweeps."""

import numpy as np
import xarray as xr

import xdarn

#: The number of values in the state `u`.
SIZE = 4
#: One step of the linear model: a rotation, slightly damped.
MATRIX = 0.98 * np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]


def ensemble(members=6):
    """Return the same random ensemble of u(member, x) each time."""
    values = np.random.default_rng(1).normal(size=(members, SIZE))
    return xr.Dataset({"u": (("member", "x"), values, {"units": "m"})}, {"x": np.arange(SIZE, dtype=float)})


def linear(state, start, stop):
    """Apply `MATRIX` once for each unit of time, or for each hour between dates."""
    span = stop - start
    if not isinstance(span, float):
        span = np.timedelta64(span, "s") / np.timedelta64(1, "h")
    propagator = np.linalg.matrix_power(MATRIX, round(span))
    return state.assign(u=state.u.copy(data=state.u.values @ propagator.T))


def persistence(state, start, stop):
    """The model in which nothing changes."""
    return state


def observation_table(**columns):
    """Return a Dataset with these columns on `obs`."""
    return xr.Dataset({name: ("obs", column) for name, column in columns.items()})


def observations(times=(1, 1, 2, 4, 4, 4, 5, 8, 8)):
    """Return observations of `u` at random points, so that each time has another network."""
    rng = np.random.default_rng(2)
    count = len(times)
    return observation_table(
        time=np.array(times, dtype=float),
        x=rng.integers(SIZE, size=count).astype(float),
        value=rng.normal(size=count),
        error_std=rng.uniform(0.5, 1.5, count),
    )


def twin(filter=None, **settings):
    """Return a short twin experiment with Lorenz-96 on 12 sites, and by default the ETKF."""
    settings = {"members": 8, "cycles": 12, "window": 0.1, "network": xdarn.Network(0.5), **settings}
    return xdarn.Twin(filter or xdarn.ETKF(), xdarn.models.Lorenz96(size=12), **settings)


def assert_same_bits(one, other):
    """Assert that two runs hold exactly the same values."""
    for name in vars(one):
        if getattr(one, name) is not None or getattr(other, name) is not None:
            xr.testing.assert_equal(getattr(one, name), getattr(other, name))
