"""Anamorphosis: a stage of an analysis works on a transformed variable, and its result is mapped back."""

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

from xdarn import InputError
from xdarn.settings.transforms import TRANSFORMS
from xdarn.state.lazy import Summariser
from xdarn.state.space import NO_VALUES, StateSpace
from xdarn.state.transforms import Anamorphosis, Transformed

EVERY_TRANSFORM = ["log", "quantile", (0.1, 0.7), (0.1, None), (None, 0.7)]


def after_change(values, transform, change, chunks=None):
    """Return the members after the function `change` has been applied to them on the transformed scale."""
    ensemble = xr.Dataset({"a": (("member", "x"), values), "plain": (("member", "x"), np.ones(values.shape))})
    if chunks:
        ensemble = ensemble.chunk(x=chunks)
    space = StateSpace(ensemble, None)
    prior, _ = space.open(ensemble, None)
    anamorphosis = Anamorphosis(space.tiling, TRANSFORMS.tidy({"a": transform}))
    stage = Transformed(lambda columns, prior, current, tally: change(current), anamorphosis)
    analysis, _ = prior.analysis(prior.state.apply(stage), NO_VALUES, Summariser())
    return analysis.a.values


def random_members(dtype=float):
    """Return 20 members of 9 cells, inside the range of every transform."""
    return np.random.default_rng(0).uniform(0.1, 0.7, (20, 9)).astype(dtype)


def test_log_and_interval_are_the_textbook_maps():
    x = random_members()
    np.testing.assert_allclose(after_change(x, "log", lambda z: z + 1), x * np.e)
    np.testing.assert_allclose(after_change(x, (None, 2), lambda z: z + 1), 2 - (2 - x) / np.e)
    expected = 3 * special.expit(special.logit((x + 1) / 3) + 1) - 1
    np.testing.assert_allclose(after_change(x, (-1, 2), lambda z: z + 1, chunks=4), expected)


def test_quantiles_are_normal_scores_and_zeros_stay_a_point_mass():
    x = random_members()
    scores = []

    def record(z):
        scores.append(z[:, 0])
        return z

    after_change(x, "quantile", record)
    np.testing.assert_allclose(scores[0], stats.norm.ppf((stats.rankdata(x, axis=0) - 0.5) / 20))

    rain = np.maximum(x - 0.4, 0)
    drier = after_change(rain, "quantile", lambda z: z - 0.5)
    wetter = after_change(rain, "quantile", lambda z: z + 1.5)
    assert (drier == 0).sum() > (rain == 0).sum() > (wetter == 0).sum()
    assert (drier >= 0).all() and (drier <= rain).all() and (wetter.max(0) > rain.max(0)).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("transform", EVERY_TRANSFORM)
def test_values_keep_their_range_and_untouched_ones_gain_no_round_off(transform, dtype):
    x = random_members(dtype)
    lower, upper = (0, None) if isinstance(transform, str) else transform
    x[:5, 0] = lower or 0  # a cell with some members on each bound
    x[5:9, 0] = upper or 0.7
    x[:, 1] = lower or 0  # one with all on a bound
    x[3, 2] = np.nan  # one that a member lacks
    x[:, 3] = np.nan  # one that all lack

    assert after_change(x, transform, lambda z: z + 0).tobytes() == x.tobytes()
    np.testing.assert_allclose(after_change(x, transform, lambda z: z + 1e-9), x, atol=1e-6)
    np.testing.assert_allclose(after_change(x, transform, lambda z: z - 1e-9), x, atol=1e-6)
    for push in (-800, -3, 3, 800):
        moved = after_change(x, transform, lambda z, push=push: z + push)
        assert (np.isfinite(moved) == np.isfinite(x)).all()
        assert not (np.sign(push) * (moved - x) < 0).any()
        assert lower is None or np.nanmin(moved) >= dtype(lower)
        assert upper is None or np.nanmax(moved) <= dtype(upper)
        if transform != "quantile":
            assert not np.isin(moved[:, 4:], [dtype(end) for end in (lower, upper) if end is not None]).any()


@pytest.mark.parametrize("transform", EVERY_TRANSFORM)
def test_a_second_stage_takes_up_where_the_first_left_off(transform):
    ensemble = xr.Dataset({"a": (("member", "x"), random_members())})
    space = StateSpace(ensemble, None)
    anamorphosis = Anamorphosis(space.tiling, {"a": transform})
    state = space.open(ensemble, None)[0].state
    for factor in (2.0, 0.5):
        state = state.apply(
            Transformed(lambda columns, prior, z, tally, factor=factor: z * factor, anamorphosis)
        )
    np.testing.assert_allclose(state.current, random_members(), rtol=1e-8)


def test_a_prior_out_of_range_is_refused():
    with pytest.raises(InputError, match=r"'a' holds -0\.\d+, but its transform 'log'"):
        after_change(-random_members(), "log", lambda z: z)
    with pytest.raises(InputError, match="'a' holds integers"):
        after_change(np.ones((3, 2), int), "log", lambda z: z)


def test_flags_and_toml_spell_the_same():
    flags = TRANSFORMS.parse(["k=log", "ice=0:1", "snow=5:"])
    assert TRANSFORMS.tidy(flags) == TRANSFORMS.tidy({"k": "log", "ice": [0, 1], "snow": [5, np.inf]})
    for bad in ("exp", (1, 1), (2, 1), (None, None), (-np.inf, np.inf), (0,), 3):
        assert not TRANSFORMS.accepts({"k": bad})
