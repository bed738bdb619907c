"""The lattice, and the LETKF with weights interpolated from its nodes."""

import numpy as np
import pytest
import xarray as xr
from local_reference import distances, lapack_letkf, plane, smooth_case, tapers
from problems import basin

import xdarn
from xdarn.core import weights
from xdarn.core.lattice import Lattice
from xdarn.core.neighbours import Neighbours
from xdarn.core.points import Points


def interpolated(lattice, columns, sources, anomalies, Y, d, *radii):
    """Run the interpolated LETKF on every column, and check that it leaves its argument as it was."""

    def near(nodes):
        return Neighbours(nodes, sources, *radii), Y, d

    wanted = np.ones(len(columns), dtype=bool)
    argument = anomalies.copy()
    result = weights.interpolated_letkf(lattice, columns, wanted, argument, near)
    np.testing.assert_array_equal(argument, anomalies)
    return result


def spaces(rng, count):
    """Yield points of each kind, and a step that suits them."""
    level = np.where(rng.random(count) < 0.2, np.nan, rng.uniform(-3, 3, count))
    lon = rng.uniform(0, 360, count)
    lat = rng.uniform(-90, 90, count)
    # The pole, the date line, and an edge and a corner of the cubed sphere.
    lon[:4] = (0, 180, 45, 45)
    lat[:4] = (90, 0, 0, np.degrees(np.arctan(0.5**0.5)))
    yield plane(rng.uniform(-1, 1, count)), 0.3
    yield plane(rng.uniform(-1, 2, (count, 2)), period=[1.0, 0.0], level=level), 0.3
    yield plane(1e9 * rng.random((count, 3)), level=level), 0.3
    yield Points.on_sphere(lon, lat), 5e5


def test_nodes_surround_each_point_and_depend_on_its_position_alone():
    for points, step in spaces(np.random.default_rng(0), 40):
        nodes, corners, shares = Lattice(step, 0.7).around(points)
        np.testing.assert_allclose(shares.sum(axis=0), 1)
        centre = np.einsum("cp,cpa->pa", shares, nodes.xyz[corners])
        assert np.abs(centre - points.xyz).max() < (0.03 if points.sphere else 1e-5) * step
        assert distances(points, nodes)[np.arange(40), corners].max() < 1.8 * step
        if points.level is not None:
            np.testing.assert_allclose((shares * nodes.level[corners]).sum(axis=0), points.level)
        for i in range(40):
            single_nodes, index, share = Lattice(step, 0.7).around(points.take([i]))
            np.testing.assert_array_equal(single_nodes.xyz[index[:, 0]], nodes.xyz[corners[:, i]])
            np.testing.assert_array_equal(share[:, 0], shares[:, i])


@pytest.mark.parametrize("period", [0.0, 1.0])
def test_there_is_no_seam_where_an_axis_wraps_or_the_cubes_faces_meet(period):
    _, _, anomalies, Y, d = smooth_case(6, 60, columns=1)
    rng = np.random.default_rng(1)
    if period:
        pair = plane([1e-9, 1 - 1e-9], period)
        sources = plane(rng.random(60), period)
        radius = 0.4
    else:
        pair = Points.on_sphere([45 - 1e-7, 45 + 1e-7], [10, 10])
        radius = 3e6
        sources = Points.on_sphere(*rng.uniform(0, 60, (2, 60)))
    increment, _ = interpolated(Lattice(radius / 3), pair, sources, anomalies.repeat(2, axis=2), Y, d, radius)
    assert abs(increment[0, 0]) > 1e-3
    assert increment[0, 0] == pytest.approx(increment[0, 1], abs=1e-6)


@pytest.mark.parametrize(
    ("members", "depth", "error"), [(2, 1, 0.5), (7, 5, 0.5), (12, 2, 1e-3), (41, 1, 0.5)]
)
@pytest.mark.parametrize("largest", [2**24, 100])
@pytest.mark.usefixtures("either_path")
def test_it_is_the_blend_of_the_analyses_with_each_corners_weights(
    members, depth, error, largest, monkeypatch
):
    monkeypatch.setattr(weights, "_LARGEST_TABLE", largest)
    columns, sources, anomalies, Y, d = smooth_case(members, 70, columns=29, depth=depth, error=error)
    low, fraction = np.divmod(columns.xyz / 0.2, 1)
    expected = [0.0, 0.0]
    for side in np.ndindex(2, 2):
        share = np.where(side, fraction, 1 - fraction).prod(axis=1)
        corner = lapack_letkf(tapers(plane(0.2 * (low + side)), sources, 0.5), anomalies, Y, d)
        expected = [total + share * one for total, one in zip(expected, corner, strict=True)]
    actual = interpolated(Lattice(0.2), columns, sources, anomalies, Y, d, 0.5)
    for a, b in zip(actual, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-9)


@pytest.mark.parametrize("radii", [(4,), (4, 25.0), (None, 25.0)])
def test_chunks_change_nothing_and_land_and_far_cells_stay_as_they_were(radii):
    ensemble, _, observations = basin()
    ensemble = ensemble.astype(float)
    observations = observations.isel(obs=observations.x.values < 10)
    exact = xdarn.LETKF(*radii).assimilate(ensemble, observations).ensemble
    filter = xdarn.LETKF(*radii, weight_spacing=0.4)
    whole = filter.assimilate(ensemble, observations).ensemble
    chunked = filter.assimilate(ensemble.chunk(x=7, y=9), observations).ensemble.compute()
    xr.testing.assert_allclose(chunked, whole, rtol=0, atol=1e-10)
    xr.testing.assert_equal(whole.isnull(), ensemble.isnull())
    xr.testing.assert_equal(whole.where(exact == ensemble), ensemble.where(exact == ensemble))


def test_the_error_falls_with_the_square_of_the_spacing():
    columns, sources, *arrays = smooth_case(10, 80, columns=200)
    exact, _ = lapack_letkf(tapers(columns, sources, 0.5), *arrays)
    coarse, fine = (
        np.std(interpolated(Lattice(step), columns, sources, *arrays, 0.5)[0] - exact)
        for step in (0.05, 0.025)
    )
    assert coarse < 0.03 * exact.std()
    assert 3 < coarse / fine < 5
