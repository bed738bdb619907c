"""A run is the same however it is cut into legs and parts."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pytest
from experiment_cases import SIZE, assert_same_bits, ensemble, linear, observations

import xdarn
from xdarn import ETKF, InputError
from xdarn.cycling import schedule


@pytest.mark.parametrize("names", ["uuss", "uuus", "usuu"])
@pytest.mark.parametrize("stored", [False, True])
def test_each_row_keeps_its_units(tmp_path, monkeypatch, names, stored):
    monkeypatch.setattr(schedule, "LEG_ROWS", 2)
    first = ensemble().assign(s=ensemble().u.assign_attrs(units="K"))
    seen = observations((1, 1, 2, 2)).assign(variable=("obs", list(names)))
    found = xdarn.cycle(ETKF(), linear, first, seen, output=tmp_path if stored else None).diagnostics
    assert "units" not in found.value.attrs
    assert found.units.values.tolist() == [first[name].units for name in names]


def test_shared_units_stay_an_attribute(monkeypatch):
    monkeypatch.setattr(schedule, "LEG_ROWS", 2)
    found = xdarn.cycle(ETKF(), linear, ensemble(), observations()).diagnostics
    assert found.value.units == "m" and "units" not in found


def test_rows_with_the_same_operator_but_other_positions_are_another_network(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 6 * SIZE)
    x[:SIZE] = 1.0  # at first they share a place, and so their errors
    seen = observations(np.repeat(np.arange(1, 7), SIZE)).assign(x=("obs", x), error_std=0.2)
    given = ETKF(errors="learnt"), linear, ensemble(), seen.assign(value=3 * seen.value)
    whole = xdarn.cycle(*given, operator=np.eye(SIZE))
    monkeypatch.setattr(schedule, "LEG_ROWS", SIZE)  # nothing is then kept from one cycle to the next
    assert_same_bits(whole, xdarn.cycle(*given, operator=np.eye(SIZE)))


@pytest.mark.filterwarnings("ignore:.*no observation is usable")
def test_an_unfinished_run_opens_though_a_part_has_no_observations(tmp_path):
    start, seen = np.datetime64("2000-01-01"), observations((2, 4))
    seen["time"] = "obs", start + seen.time.values.astype("m8[h]")

    def model(state, begin, stop):
        if stop > start + np.timedelta64(3, "h"):
            raise KeyboardInterrupt
        return state

    with suppress(KeyboardInterrupt):
        xdarn.cycle(
            ETKF(), model, ensemble(), seen, start, window="1h", output=tmp_path, checkpoint_seconds=0
        )
    run = xdarn.Run.open(tmp_path)
    assert run.mean.sizes["time"] == 3 and run.diagnostics.obs_time.values == seen.time.values[0]


def test_a_model_with_slots_can_be_recorded(tmp_path):
    @dataclass(slots=True)
    class Decay:
        rate: float

        def __call__(self, state, start, stop):
            return state * self.rate

    xdarn.cycle(ETKF(), Decay(0.5), ensemble(), observations(), output=tmp_path)
    with pytest.raises(InputError, match="rate"):
        xdarn.cycle(ETKF(), Decay(0.6), ensemble(), observations(), output=tmp_path)


@pytest.mark.parametrize("lag", [None, 1])
@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda outcome: outcome, "must return a pair"),
        (lambda outcome: (outcome, None), "must return a pair"),
        (lambda outcome: (outcome.ensemble, {}), "must return a pair"),
        (lambda outcome: (outcome, {"last": outcome.ensemble}), "a Dataset as 'last'"),
        (lambda outcome: (outcome, {"rng": np.random.default_rng(0)}), "a Generator as 'rng'"),
    ],
)
def test_a_step_hands_on_only_what_a_checkpoint_gives_back(returned, message, lag):
    class Wrong(xdarn.Step):
        def advance(self, window, ensemble, carried):
            return returned(window.analyse(window.forecast(ensemble)))

    with pytest.raises(InputError, match=f"Wrong.advance .*{message}"):
        xdarn.cycle(ETKF(), linear, ensemble(), observations(), step=Wrong(), lag=lag)


@pytest.mark.parametrize(
    ("file", "left"),
    [("learnt.npz", ""), ("learnt.npz", None), ("carried.npz", None), ("position.json", "{}")],
)
def test_a_damaged_checkpoint_is_refused(tmp_path, file, left):
    def model(state, start, stop):
        if stop > 2:
            raise KeyboardInterrupt
        return state

    given = ETKF(inflation=xdarn.AdaptiveInflation()), model, ensemble(), observations()
    with suppress(KeyboardInterrupt):
        xdarn.cycle(*given, lag=1, output=tmp_path)
    (path,) = tmp_path.glob(f"checkpoint/part-*/{file}")
    path.unlink() if left is None else path.write_text(left)
    with pytest.raises(InputError, match="is damaged"):
        xdarn.cycle(*given, lag=1, output=tmp_path)
