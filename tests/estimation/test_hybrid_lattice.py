"""The hybrid mean on a state much finer than its radius, against the Kalman gain of each point."""

import numpy as np
import pytest
import xarray as xr
from problems import smooth, taper

import xdarn

SHAPE, WEIGHT, ERROR = (3, 60, 70), 0.4, 0.5
RADII = {"plane": (40, None), "levels": (40, 30), "sphere": ("4400 km", None)}


def problem(kind):
    rng = np.random.default_rng(0)
    states = smooth(rng, 17, *SHAPE, scale=6)
    states[:, :, :9, :20] = np.nan
    y, x = ("lat", "lon") if kind == "sphere" else "yx"
    axes = {
        y: np.arange(60.0) - 30,
        x: np.arange(70.0),
        "depth": ("depth", [0.0, 1, 2], {"positive": "down"}),
    }
    both = xr.Dataset({"u": (("member", "depth", y, x), states[1:])}, axes)
    at = rng.integers([0, 9, 0], [3, 45, 25], (40, 3)).T
    columns = {"depth": 1.0 * at[0], y: at[1] - 30.0, x: 1.0 * at[2], "value": states[0][*at]}
    observations = xr.Dataset({k: ("obs", v) for k, v in {**columns, "error_std": [ERROR] * 40}.items()})
    return both.isel(member=slice(6)), both.isel(member=slice(6, None)), observations, at


def analysed(kind, ensemble, climatology, observations, **more):
    idle = xdarn.ResidualNudging(climatology, 1e3)
    filter = xdarn.LETKF(*RADII[kind], hybrid_weight=WEIGHT, nudging=idle, **more)
    return filter.assimilate(ensemble, observations).ensemble.u.values


@pytest.mark.parametrize(("spacing", "within"), [(None, 0.03), (0.25, 0.1)])
@pytest.mark.parametrize("kind", RADII)
def test_interpolated_weights_give_nearly_the_exact_mean(kind, spacing, within):
    ensemble, climatology, observations, at = problem(kind)
    X, B = ensemble.u.values, climatology.u.values
    moved = analysed(kind, ensemble, climatology, observations, weight_spacing=spacing).mean(0) - X.mean(0)
    S = np.concatenate([(X - X.mean(0)) / 5**0.5, WEIGHT**0.5 * (B - B.mean(0)) / 3])
    Y, d = S[:, *at], observations.value.values - X.mean(0)[*at]
    points, expected = np.random.default_rng(1).integers([0, 9, 0], SHAPE, (200, 3)), []
    for z, y, x in points:
        w = taper(np.hypot(at[1] - y, at[2] - x), 40)
        if kind == "sphere":
            a, b, across = np.radians(at[1] - 30), np.radians(y - 30), np.radians(at[2] - x)
            cosine = np.sin(a) * np.sin(b) + np.cos(a) * np.cos(b) * np.cos(across)
            w = taper(6371 * np.arccos(np.minimum(cosine, 1)), 4400)
        w *= taper(np.abs(at[0] - z), 30) if kind == "levels" else 1
        expected.append(S[:, z, y, x] @ Y @ np.linalg.solve(Y.T @ Y + np.diag(ERROR**2 / (w + 1e-14)), d))
    assert 1e-5 < np.std(moved[*points.T] - expected) / np.std(expected) < within
    assert np.array_equal(np.isnan(moved), np.isnan(X[0])) and not moved[:, 9:, 66:].any()


@pytest.mark.parametrize("kind", RADII)
def test_chunks_have_no_say(kind):
    ensemble, *rest, _ = problem(kind)
    chunked = ensemble.chunk(dict.fromkeys(ensemble.u.dims[2:], 23))
    np.testing.assert_allclose(analysed(kind, chunked, *rest), analysed(kind, ensemble, *rest), atol=1e-10)
