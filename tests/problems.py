"""Small assimilation problems, and the textbook formulas to hold the filters against."""

from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from scipy import linalg, ndimage


def taper(distance, radius):
    """Gaspari and Cohn (1999), equation 4.10, reaching zero at `radius`."""
    z = np.maximum(2 * np.asarray(distance, dtype=float) / radius, 1e-30)
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * z)
    return np.where(z <= 1, inner, np.where(z < 2, outer, 0.0))


def smooth(rng, members, *shape, scale=2.0):
    """Periodic random fields of unit variance."""
    fields = ndimage.gaussian_filter(
        rng.standard_normal((members, *shape)), (0, *[scale] * len(shape)), mode="wrap"
    )
    return fields / fields.std()


def on_ring(values):
    size = values.shape[1]
    return xr.Dataset(
        {"u": (("member", "site"), values)}, {"site": ("site", np.arange(size), {"modulo": size})}
    )


@dataclass
class Ring:
    """A periodic line observed between its points, as Datasets and as matrices."""

    ensemble: xr.Dataset
    climatology: xr.Dataset
    observations: xr.Dataset
    truth: np.ndarray
    H: np.ndarray

    X = property(lambda self: self.ensemble.u.values)
    y = property(lambda self: self.observations.value.values)
    P = property(lambda self: np.cov(self.X.T))
    B = property(lambda self: np.cov(self.climatology.u.values.T))

    @property
    def R(self):
        if "error_covariance" in self.observations:
            return self.observations.error_covariance.values
        return np.diag(self.observations.error_std.values**2)

    def distance(self, a=None):
        """From each site to the positions `a`, by default the sites."""
        size = len(self.truth)
        apart = np.abs(np.arange(size)[:, None] - (np.arange(size) if a is None else a))
        return np.minimum(apart, size - apart)

    def gain(self, C, gamma=1.0, delta=1.0):
        return C @ self.H.T @ np.linalg.inv(delta * self.H @ C @ self.H.T + gamma * self.R)

    def mean_after(self, gain):
        return self.X.mean(0) + gain @ (self.y - self.H @ self.X.mean(0))

    def residual_norm(self, mean):
        residual = self.H @ mean - self.y
        return np.sqrt(residual @ np.linalg.solve(self.R, residual))

    def letkf(self, radius, inflation=1.0):
        """Hunt et al. (2007), one site at a time. `radius` may be one for each observation."""
        n, mean = len(self.X), self.X.mean(0)
        anomalies = (self.X - mean) * np.sqrt(inflation)
        Y, result = self.H @ anomalies.T, np.empty_like(self.X)
        for i, weights in enumerate(taper(self.distance(self.observations.site.values), radius)):
            weighted = Y.T * weights / np.diag(self.R)
            inverse = np.linalg.inv((n - 1) * np.eye(n) + weighted @ Y)
            shift = inverse @ weighted @ (self.y - self.H @ mean)
            result[:, i] = mean[i] + (linalg.sqrtm((n - 1) * inverse).real + shift) @ anomalies[:, i]
        return result


#: For tests whose prior is put far from the truth, and which is rightly said to bear no relation to it.
MAY_BE_LOST = pytest.mark.filterwarnings("ignore:.*bears no relation to its observations")


def ring(
    seed=0, *, size=40, members=10, count=12, spread=1.0, bias=0.0, error=0.5, correlated=False, between=True
):
    """`bias` puts the prior that many climatological standard deviations off the truth."""
    rng = np.random.default_rng(seed)
    truth, offset = smooth(rng, 2, size, scale=1.0)
    site = np.sort(rng.choice(size, count, replace=False)) + between * rng.uniform(0, 0.5, count)
    H = np.zeros((count, size))
    H[np.arange(count), site.astype(int)] = 1 - site % 1
    H[np.arange(count), (site.astype(int) + 1) % size] += site % 1
    std = error * rng.uniform(0.7, 1.3, count)
    R = np.outer(std, std) * (np.exp(-np.abs(site[:, None] - site) / 3) if correlated else np.eye(count))
    errors = {"error_covariance": (("obs", "obs_2"), R)} if correlated else {"error_std": ("obs", std)}
    value = H @ truth + np.linalg.cholesky(R) @ rng.standard_normal(count)
    observations = xr.Dataset({"value": ("obs", value), "site": ("obs", site), **errors})
    centre, *draws = smooth(rng, members + 1, size, scale=1.0)
    prior = truth + bias * offset + spread * (centre + np.array(draws))
    return Ring(on_ring(prior), on_ring(smooth(rng, 60, size, scale=1.0)), observations, truth, H)


def basin(seed=0, *, count=150, bias=0.0, members=8):
    """Two variables on a plane with land, one deep and float32: ensemble, climatology, observations."""
    rng = np.random.default_rng(seed)
    ny, nx = 24, 30

    def states(n, scale):
        deep, surface = (
            scale * smooth(rng, 3 * n, ny, nx).reshape(n, 3, ny, nx),
            scale * smooth(rng, n, ny, nx),
        )
        deep[..., :4, :6] = surface[..., :4, :6] = np.nan
        return xr.Dataset(
            {
                "temp": (("depth", "member", "y", "x"), deep.swapaxes(0, 1).astype("f4"), {"units": "K"}),
                "height": (("x", "y", "member"), surface.T, {"units": "m", "long_name": "surface height"}),
                "floor": (("y", "x"), np.ones((ny, nx))),
            },
            {
                "depth": ("depth", [0.0, 10, 30], {"units": "m", "positive": "down"}),
                "y": np.arange(ny) * 1.0,
                "x": np.arange(nx) * 1.0,
            },
            {"title": "a basin"},
        )

    observations = xr.Dataset(
        {
            "value": ("obs", 0.3 * rng.standard_normal(count)),
            "error_std": ("obs", np.full(count, 0.3)),
            "variable": ("obs", rng.choice(["temp", "height"], count)),
            "x": ("obs", rng.uniform(0, 20, count)),
            "y": ("obs", rng.uniform(0, ny - 1, count)),
            "depth": ("obs", rng.uniform(0, 30, count)),
        }
    )
    ensemble = states(members, 0.1 if bias else 0.5)
    ensemble["height"].values[:10] += bias
    return ensemble, states(30, 1.0), observations
