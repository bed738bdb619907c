"""Gaussian random fields on any grid, at a cost that is linear in the number of values.

A correlated field is a sum of plane waves with random wave vectors k and amplitudes a and b, which is known
as the spectral or randomisation method:

    z(x) = sum_j (a_j cos(k_j . x) + b_j sin(k_j . x)) / sqrt(waves)

With a, b ~ N(0, 1) and k ~ N(0, 2 I), each z(x) is N(0, 1), and z(x) and z(y) have the correlation
exp(-|x - y|^2). Here x is the position in correlation lengths. A sphere is taken in three dimensions and a
periodic axis as a circle, so that poles and seams are places like any other.

A value depends only on its position and on the key of the draw, and so not on how the grid is cut up.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from xdarn.core.points import Points
from xdarn.errors import InputError, origin, suggest
from xdarn.grids.geometry import Geometry
from xdarn.noise.declaration import Noise
from xdarn.state.layout import Layout

#: The waves in a field, and how many members share their wave vectors and so the cost of the sines. Sharing
#: adds a fraction members / (2 waves) to the sampling variance of the ensemble's correlations.
_WAVES = 64
_MEMBERS_SHARING_WAVES = 25
#: How many positions are taken at once, so that their sines stay in the cache.
_POSITIONS_AT_ONCE = 512
#: Places that are to be independent are put this many correlation lengths apart.
_FAR_APART = 8.0
#: Waves and amplitudes are rounded to multiples of 2^-20. The sum of waves is then exact, and does not depend
#: on the order in which BLAS takes them for a block of some shape.
_RESOLUTION = 2.0**-20


class Sites(NamedTuple):
    """The places in one block of a variable at which noise is drawn."""

    #: The block's shape, with 1 along any dimension on which the noise is constant.
    shape: tuple[int, ...]
    #: For correlated noise, the positions in correlation lengths, (axis, site). For white noise, each site's
    #: index in the whole variable, (site,).
    positions: np.ndarray
    #: The standard deviation of the noise or, if that is lognormal, of its logarithm. It broadcasts.
    std: np.ndarray


class RandomField:
    """Draws the `noise` of the variable `name` of an ensemble."""

    def __init__(self, layout: Layout, name: str, noise: Noise) -> None:
        ensemble = layout.template
        self._where = f"{origin(ensemble, 'ensemble')}: the noise of {name!r}"
        if name not in layout.variables:
            raise InputError(f"{self._where} is for no state variable; {suggest(name, layout.variables)}")

        self.noise = noise
        self.variable = layout.variables[name]
        self._members = ensemble.sizes["member"]
        self._std = self._aligned_std(ensemble)
        self._is_white = noise.length is None and noise.vertical_length is None
        if not self._is_white:
            self._geometry = Geometry(ensemble, [name], noise.vertical_length)
            try:  # on one value, so that a lazy ensemble fails now and not when it is computed
                self.sites(dict.fromkeys(self.variable.dims, slice(0, 1)))
            except InputError as error:
                raise InputError(f"{self._where} has a length that its grid cannot take: {error}") from None

    def _aligned_std(self, ensemble: xr.Dataset) -> xr.Variable:
        """Return `std` with the variable's dimensions, which have length 1 where it does not vary."""
        std = xr.DataArray(self.noise.std)
        sizes = dict(zip(self.variable.dims, self.variable.shape, strict=True))
        for dim, size in std.sizes.items():
            if sizes.get(str(dim)) != size:
                raise InputError(f"{self._where} has a std of size {dict(std.sizes)}, not within {sizes}")
            if dim in std.indexes and dim in ensemble.indexes:
                if not ensemble.indexes[dim].isin(std.indexes[dim]).all():
                    raise InputError(f"{self._where} has a std with other values of {dim!r} than the state's")
                std = std.sel({dim: ensemble.indexes[dim]})
        return std.variable.compute().fillna(0.0).set_dims(self.variable.dims)

    def sites(self, region: Mapping[str, slice] | None = None) -> Sites:
        """Return the sites of a block of the variable, by default all of it."""
        region = region or {}
        indices = {
            dim: xr.Variable(dim, np.arange(size)[region.get(dim, slice(None))])
            for dim, size in zip(self.variable.dims, self.variable.shape, strict=True)
        }
        varying = {dim: part for dim, part in region.items() if self._std.sizes[dim] > 1}
        std = self._std.isel(varying).values.astype(float)
        if self.noise.lognormal:
            std = np.sqrt(np.log1p(std**2))

        if self._is_white:
            index = np.zeros((), dtype=np.int64)
            for along, size in zip(indices.values(), self.variable.shape, strict=True):
                index = np.add.outer(index * size, along.values)
            return Sites(shape=index.shape, positions=index.ravel(), std=std)

        axes = self._axes(indices, region) or [xr.Variable((), 0.0)]
        coordinates = np.array(np.broadcast_arrays(*(axis.set_dims(self.variable.dims) for axis in axes)))
        # A value that has no position, such as one on land, is put at the origin.
        positions = np.nan_to_num(coordinates.reshape(len(axes), -1))
        return Sites(shape=coordinates.shape[1:], positions=positions, std=std)

    def _axes(self, indices: Mapping[str, xr.Variable], region: Mapping[str, slice]) -> list[xr.Variable]:
        """Return a block's coordinates, in correlation lengths, in a space where the noise is isotropic."""
        geometry = self._geometry
        name = self.variable.name
        length = self.noise.length
        vertical_length = self.noise.vertical_length

        def on_grid(values: np.ndarray, vertical: bool) -> xr.Variable:
            dims = geometry.column_dims(name, vertical)
            return xr.Variable(dims, values.reshape([indices[dim].size for dim in dims]))

        axes = []
        correlated_dims = {geometry.grid(name).vertical_dim}
        if length is not None:
            correlated_dims.update(geometry.column_dims(name, False))
            distance = geometry.length(length)
            if distance < math.inf:
                points = geometry.points(name, False, region)
                axes += [on_grid(values, False) for values in _in_lengths(points, distance)]
        if vertical_length is not None:
            distance = geometry.length(vertical_length, vertical=True)
            if distance < math.inf:
                levels = geometry.points(name, True, region).level
                assert levels is not None
                axes.append(on_grid(levels / distance, True))

        # Along any other dimension, such as categories of sea ice, the noise is independent.
        return axes + [_FAR_APART * index for dim, index in indices.items() if dim not in correlated_dims]

    def draw(self, sites: Sites, *key: Any) -> np.ndarray:
        """Return standard normal noise less its mean over the members, on (member, *sites.shape).

        The same `key` always gives the same noise.
        """
        text = repr((self.variable.name, *key))
        seed = int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")
        if self._is_white:
            values = _white_noise(sites.positions, self._members, seed)
        else:
            values = _sum_of_waves(sites.positions, self._members, seed)
        values -= _mean_over_members(values)
        return values.reshape(self._members, *sites.shape)

    def perturbed(self, values: np.ndarray, sites: Sites, *key: Any, scale: float = 1.0) -> np.ndarray:
        """Return `values`, on (member, *dims), with `scale` times the noise applied to them."""
        noise = scale * sites.std * self.draw(sites, *key)
        if not self.noise.lognormal:
            return values + noise
        factor = np.exp(noise)
        return values * (factor / _mean_over_members(factor))


def _mean_over_members(values: np.ndarray) -> np.ndarray:
    """Return the mean along the first axis, summed in the same order whatever the other axes are."""
    if values[0].size == 1:  # NumPy would sum this one pairwise
        return np.cumsum(values, axis=0)[-1] / len(values)
    return np.ascontiguousarray(values).sum(axis=0) / len(values)


def _in_lengths(points: Points, length: float) -> list[np.ndarray]:
    """Return the Cartesian coordinates of points, scaled so that those `length` apart are 1 apart."""
    if points.sphere:
        return list(points.xyz.T / _chord(length, points.sphere))

    coordinates = []
    for values, period in zip(points.xyz.T, points.period, strict=True):
        if period:
            radius = period / (2 * np.pi)
            scale = radius / _chord(length, radius)
            coordinates += [scale * np.cos(values / radius), scale * np.sin(values / radius)]
        else:
            coordinates.append(values / length)
    return coordinates


def _chord(arc: float, radius: float) -> float:
    """Return the chord of an arc. Beyond half the circle it goes on growing in proportion."""
    half_circle = np.pi * radius
    if arc > half_circle:
        return 2 * radius * arc / half_circle
    return 2 * radius * math.sin(arc / (2 * radius))


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.rint(values / _RESOLUTION) * _RESOLUTION


def _sum_of_waves(positions: np.ndarray, members: int, seed: int) -> np.ndarray:
    """Return fields with the correlation exp(-distance^2) at `positions`, (axis, site), as (member, site)."""
    rng = np.random.default_rng(seed)
    axes, size = positions.shape
    fields = np.empty((members, size))
    for first in range(0, members, _MEMBERS_SHARING_WAVES):
        group = fields[first : first + _MEMBERS_SHARING_WAVES]
        # Wave vectors are in whole turns for each correlation length.
        wave_vectors = rng.normal(0.0, np.sqrt(2) / (2 * np.pi), (axes, _WAVES, 1))
        amplitudes = _rounded(rng.normal(0.0, 1 / np.sqrt(_WAVES), (len(group), 2 * _WAVES)))

        for start in range(0, size, _POSITIONS_AT_ONCE):
            part = slice(start, start + _POSITIONS_AT_ONCE)
            # k . x on (wave, site), axis by axis: a matrix product's round-off would depend on the block.
            turns = wave_vectors[0] * positions[0, part]
            for axis in range(1, axes):
                turns += wave_vectors[axis] * positions[axis, part]
            turns -= np.rint(turns)
            phase = (2 * np.pi * turns).astype(np.float32)  # whose sines are ten times as fast
            waves = _rounded(np.concatenate([np.cos(phase), np.sin(phase)]))
            group[:, part] = amplitudes @ waves.astype(float)
    return fields


def _white_noise(index: np.ndarray, members: int, seed: int) -> np.ndarray:
    """Return independent standard normal numbers, (member, site), for the sites with these indices.

    They come from the generator SplitMix64, whose n-th number can be computed without those before it.
    """
    counter = np.add.outer(np.arange(members), index * members).astype(np.uint64)
    bits = np.uint64(seed) + counter * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    uniform = ((bits >> np.uint64(12)) + 0.5) * 2.0**-52  # strictly between 0 and 1
    return ndtri(uniform)
