"""The search for neighbours and their tapers, against brute force on every geometry."""

import pickle

import numpy as np
import pytest
from local_reference import plane, tapers, textbook_taper

from xdarn.core.neighbours import Neighbours, SourceIndex
from xdarn.core.points import EARTH_RADIUS, Points
from xdarn.core.taper import gaspari_cohn


def assert_matches_brute_force(columns, sources, radius, vertical_radius=None, atol=1e-12):
    expected = tapers(columns, sources, radius, vertical_radius)
    neighbours = Neighbours(columns, sources, radius, vertical_radius)
    np.testing.assert_allclose(neighbours.matrix.toarray(), expected, rtol=0, atol=atol)
    assert (neighbours.matrix.data > 0).all()
    assert neighbours.matrix.has_sorted_indices
    np.testing.assert_allclose(neighbours.largest_taper(), expected.max(axis=1, initial=0), rtol=0, atol=atol)
    np.testing.assert_array_equal(neighbours.reached, (expected > 0).any(axis=1))
    assert set(np.flatnonzero(expected.any(axis=0))) <= set(SourceIndex(sources, radius).near(columns))


def globe(rng, count):
    """Return points spread uniformly over the Earth."""
    return Points.on_sphere(rng.uniform(-180, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count))))


def test_taper_is_gaspari_and_cohns_polynomial_and_never_negative():
    distance = np.linspace(-4, 4, 4001)
    taper = gaspari_cohn(distance, 3.0)
    np.testing.assert_allclose(taper, textbook_taper(distance, 3.0), rtol=0, atol=1e-14)
    np.testing.assert_array_equal(taper > 0, np.abs(distance) < 3)
    assert (gaspari_cohn(distance, np.inf) == 1).all()


@pytest.mark.parametrize("period", [[0], [1], [0, 0], [1, 0], [1, 0.7], [0, 0, 0], [0, 1, 0, 0]])
@pytest.mark.parametrize("radius", [0.03, 0.3, 5.0, np.inf])
@pytest.mark.usefixtures("either_path")
def test_plane_and_periodic_axes(period, radius):
    rng = np.random.default_rng(0)
    columns = plane(rng.random((333, len(period))), period)
    turns = rng.integers(-2, 3, (601, len(period)))
    sources = plane(rng.random(turns.shape) + turns * np.array(period), period)
    assert_matches_brute_force(columns, sources, radius)


@pytest.mark.parametrize("kilometres", [300, 1590, 1600, 5000, 13000, 19000, 50000])
@pytest.mark.usefixtures("either_path")
def test_sphere_uses_great_circles(kilometres):
    rng = np.random.default_rng(1)
    assert_matches_brute_force(globe(rng, 300), globe(rng, 700), 1e3 * kilometres)


@pytest.mark.usefixtures("either_path")
def test_date_line_and_poles_are_no_barrier():
    columns = Points.on_sphere(np.array([179.5, 0, 10, 77]), np.array([0, 89.5, 90, -90]))
    sources = Points.on_sphere(np.array([-179.5, 180, 250]), np.array([0, 89.5, -89]))
    degrees = np.array([[1, 90, 90], [90, 1, 90], [90, 0.5, 90], [90, 90, 1]])
    taper = Neighbours(columns, sources, np.radians(3) * EARTH_RADIUS).dense
    np.testing.assert_allclose(taper, textbook_taper(degrees, 3), rtol=0, atol=1e-12)


@pytest.mark.parametrize("horizontal", [0.2, np.inf, "each"])
@pytest.mark.parametrize("vertical", [30.0, np.inf, "each"])
@pytest.mark.usefixtures("either_path")
def test_vertical_and_per_source_radii_with_surface_points(horizontal, vertical):
    rng = np.random.default_rng(2)
    columns, sources = (
        plane(rng.random((k, 2)), level=np.where(rng.random(k) < 0.1, np.nan, rng.uniform(0, 500, k)))
        for k in (400, 500)
    )
    if horizontal == "each":
        horizontal = rng.choice([0.02, 0.2, np.inf], 500, p=[0.8, 0.19, 0.01])
    if vertical == "each":
        vertical = rng.choice([5, 80, np.inf], 500)
    assert_matches_brute_force(columns, sources, horizontal, vertical)


@pytest.mark.parametrize("radius", [3, 7, 18, 49, 98])
@pytest.mark.usefixtures("either_path")
def test_a_column_at_exactly_the_radius_is_not_reached(radius):
    neighbours = Neighbours(plane(np.arange(300), 300), plane([1], 300), radius)
    assert neighbours.reached.sum() == 2 * radius - 1


@pytest.mark.parametrize("columns", [0, 1, 8, 9, 65])
@pytest.mark.parametrize("sources", [0, 1, 8, 9, 513])
@pytest.mark.usefixtures("either_path")
def test_any_count_with_repeated_and_missing_positions(columns, sources):
    rng = np.random.default_rng(3)
    a, b = (plane(rng.choice([0, 1, 2, 5, np.nan], (k, 2))) for k in (columns, sources))
    assert_matches_brute_force(a, b, 2.5)


@pytest.mark.parametrize("width", [1, 7, 8, 21])
@pytest.mark.usefixtures("either_path")
def test_sums_survive_pickling(width):
    rng = np.random.default_rng(4)
    columns = globe(rng, 100)
    sources = globe(rng, 300)
    F = rng.normal(size=(300, width))
    neighbours = pickle.loads(pickle.dumps(Neighbours(columns, sources, 3e6)))
    np.testing.assert_allclose(neighbours.sum(F), tapers(columns, sources, 3e6) @ F, rtol=0, atol=1e-12)


def test_index_returns_few_sources_beyond_those_needed():
    sources = globe(np.random.default_rng(5), 20_000)
    band = Points.on_sphere(*np.meshgrid(np.arange(0, 360, 10.0), [40.0, 42.0]))
    near = SourceIndex(sources, 5e5).near(band)
    assert (np.diff(near) > 0).all()
    assert len(near) < 3 * tapers(band, sources, 5e5).any(axis=0).sum()


@pytest.mark.parametrize("radius", [0.0, -1.0, np.nan, np.ones(2)])
def test_a_bad_radius_is_refused(radius):
    with pytest.raises(ValueError, match="radius"):
        Neighbours(plane([0, 1]), plane([0, 1, 2]), radius)
