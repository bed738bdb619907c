"""The built-in models, against their equations as written plainly here and solved by SciPy."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

from xdarn import InputError
from xdarn.models import KuramotoSivashinsky, Lorenz63, Lorenz96, Lorenz96TwoScale

MODELS = [Lorenz96(), Lorenz63(), Lorenz96TwoScale(size=5, fast_size=3), KuramotoSivashinsky(32, 22.0)]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)


def lorenz96(x, forcing):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + forcing


def lorenz63(state):
    a, b, c = state
    return np.array([9 * (b - a), 27 * a - b - a * c, a * b - 2.5 * c])


def two_scale(state, h=0.8, c=6.0, b=9.0):
    x = state[:5]
    y = state[5:]
    slow = lorenz96(x, 10.0) - h * c / b * y.reshape(5, 3).sum(axis=1)
    fast = -c * b * np.roll(y, -1) * (np.roll(y, -2) - np.roll(y, 1)) - c * y + h * c / b * np.repeat(x, 3)
    return np.r_[slow, fast]


def kuramoto(u):
    k = 2 * np.pi * np.fft.fftfreq(len(u), 22.0 / len(u))
    return np.fft.ifft((k**2 - k**4) * np.fft.fft(u) - 0.5j * k * np.fft.fft(u**2)).real


def spun_up(model, members=3):
    return model.advance(model.flatten(model.initial(members, seed=1)), 0.0, 400 * model.step)


@pytest.mark.parametrize(
    ("model", "tendency", "span"),
    [
        (Lorenz96(step=0.01), lambda x: lorenz96(x, 8.0), 0.4),
        (Lorenz96(size=4, forcing=6.0, step=0.01), lambda x: lorenz96(x, 6.0), 0.4),
        (Lorenz63(sigma=9.0, rho=27.0, beta=2.5, step=0.004), lorenz63, 0.4),
        (
            Lorenz96TwoScale(
                5, 3, forcing=10.0, coupling=0.8, time_ratio=6.0, amplitude_ratio=9.0, step=0.001
            ),
            two_scale,
            0.05,
        ),
        (KuramotoSivashinsky(32, length=22.0, step=0.02), kuramoto, 1.0),
        (KuramotoSivashinsky(31, length=22.0, step=0.02), kuramoto, 1.0),
    ],
)
def test_each_model_converges_to_scipys_solution_at_fourth_order(model, tendency, span):
    def solve(start):
        solution = solve_ivp(lambda _, x: tendency(x), (0, span), start, "DOP853", rtol=1e-12, atol=1e-13)
        return solution.y[:, -1]

    X = spun_up(model)
    exact = [solve(member) for member in X]
    coarse_error = np.abs(model.advance(X, 0, span) - exact).max()
    fine_error = np.abs(replace(model, step=model.step / 2).advance(X, 0, span) - exact).max()
    assert fine_error < 1e-4
    assert 10 < coarse_error / fine_error < 36  # halving the step gains about 2^4


def test_lorenz96_takes_the_classical_runge_kutta_step():
    x = spun_up(Lorenz96())[0]
    k1 = lorenz96(x, 8)
    k2 = lorenz96(x + 0.025 * k1, 8)
    k3 = lorenz96(x + 0.025 * k2, 8)
    k4 = lorenz96(x + 0.05 * k3, 8)
    expected = x + 0.05 * (k1 + 2 * k2 + 2 * k3 + k4) / 6
    np.testing.assert_allclose(Lorenz96().advance(x[None], 0, 0.05)[0], expected, atol=1e-13)


@each_model
def test_the_bits_do_not_depend_on_stops_or_on_the_path_taken(model):
    X = spun_up(model)
    step = model.step
    before = X.copy()
    whole = model.advance(X, 0, 6 * step)
    np.testing.assert_array_equal(model.advance(model.advance(X, 0, 2 * step), 2 * step, 6 * step), whole)
    np.testing.assert_array_equal(model.trajectory(X, 0, 6)[-1], whole)
    np.testing.assert_array_equal(model.trajectory(X, 0, 6, every=3), model.trajectory(X, 0, 6)[2::3])
    np.testing.assert_array_equal(model.flatten(model(model.label(X), 0, 6 * step)), whole)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).advance(X, 0, 6 * step), whole)
    np.testing.assert_array_equal(X, before)
    assert not np.shares_memory(model.advance(X, 1.0, 1.0), X)


@each_model
def test_a_member_overflows_quietly_and_alone(model):
    X = spun_up(model)
    with_huge_member = X * np.array([[1e6], [1], [1]])
    with warnings.catch_warnings(action="error"):
        result = model.advance(with_huge_member, 0, 50 * model.step)
    assert not np.isfinite(result[0]).any()
    np.testing.assert_array_equal(result[1:], model.advance(X, 0, 50 * model.step)[1:])


@each_model
def test_a_span_that_is_not_whole_steps_forward_is_refused(model):
    X = spun_up(model)
    for stop in 1.5 * model.step, 0.001 * model.step, -model.step:
        with pytest.raises(InputError, match="whole steps"):
            model.advance(X, 0.0, stop)
    for start, stop in (0.0, np.nan), (np.datetime64("2000-01-01", "ns"), np.datetime64("2000-01-02", "ns")):
        with pytest.raises(InputError, match="plain numbers"):
            model.advance(X, start, stop)


def test_round_off_in_the_times_is_forgiven():
    model = Lorenz96()
    X = spun_up(model)
    for start, stop in (sum([0.2] * 5000), 1000.2), (np.float32(99.8), np.float32(100.0)):
        np.testing.assert_array_equal(model.advance(X, start, stop), model.advance(X, 0, 0.2))


def test_a_forecast_keeps_the_form_of_the_dataset():
    model = Lorenz96()
    plain = model.initial(3).astype("float32")
    unusual = plain.transpose("site", "member").assign(depth=("site", np.ones(40))).assign_attrs(note="kept")
    forecast = model(unusual, 0.0, 0.2)
    xr.testing.assert_identical(forecast, unusual.assign(x=model(plain, 0.0, 0.2).x.T))
    assert forecast.x.dtype == np.float32
    assert forecast.site.attrs["modulo"] == 40


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Lorenz96(size=3), "size must be at least 4"),
        (lambda: Lorenz96(size=40.5), "size must be a whole number"),
        (lambda: Lorenz96(forcing="8"), "forcing must be"),
        (lambda: Lorenz63(step=0), "step must be positive"),
        (lambda: Lorenz96TwoScale(fast_size=0), "fast_size"),
        (lambda: Lorenz96().advance(np.zeros((2, 39)), 0, 1), r"\(members, 40\)"),
        (lambda: Lorenz96()(Lorenz96(size=8).initial(2), 0, 1), r"x\(member, site: 40\)"),
    ],
)
def test_bad_settings_and_states_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(("members", "seed"), [(2.5, 0), ("2", 0), (2, -1), (2, 0.5)])
def test_initial_names_a_wrong_count_or_seed(members, seed):
    with pytest.raises(InputError, match="must be a whole number"):
        Lorenz96().initial(members, seed)
