"""A run is the same however it is cut into legs (groups of cycles) and parts (their stored results)."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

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
    initial = ensemble().assign(s=ensemble().u.assign_attrs(units="K"))
    observed = observations((1, 1, 2, 2)).assign(variable=("obs", list(names)))
    output = tmp_path if stored else None
    diagnostics = xdarn.cycle(ETKF(), linear, initial, observed, output=output).diagnostics
    assert "units" not in diagnostics.value.attrs
    assert diagnostics.units.values.tolist() == [initial[name].units for name in names]


def test_shared_units_stay_an_attribute(monkeypatch):
    monkeypatch.setattr(schedule, "LEG_ROWS", 2)
    diagnostics = xdarn.cycle(ETKF(), linear, ensemble(), observations()).diagnostics
    assert diagnostics.value.units == "m"
    assert "units" not in diagnostics


def test_rows_with_the_same_operator_but_other_positions_are_another_network(monkeypatch):
    x = np.random.default_rng(0).uniform(0, 3, 6 * SIZE)
    x[:SIZE] = 1.0  # at first they share a place, and so their errors
    observed = observations(np.repeat(np.arange(1, 7), SIZE)).assign(x=("obs", x), error_std=0.2)
    observed = observed.assign(value=3 * observed.value)
    cycle = partial(xdarn.cycle, ETKF(errors="learnt"), linear, ensemble(), observed, operator=np.eye(SIZE))

    in_one_leg = cycle()
    monkeypatch.setattr(schedule, "LEG_ROWS", SIZE)  # nothing is then cached from one cycle to the next
    assert_same_bits(in_one_leg, cycle())


@pytest.mark.filterwarnings("ignore:.*no observation is usable")
def test_an_unfinished_run_opens_though_a_part_has_no_observations(tmp_path):
    start = np.datetime64("2000-01-01")
    observed = observations((2, 4))
    observed["time"] = ("obs", start + observed.time.values.astype("m8[h]"))

    def model(state, begin, stop):
        if stop > start + np.timedelta64(3, "h"):
            raise KeyboardInterrupt
        return state

    with suppress(KeyboardInterrupt):
        xdarn.cycle(
            ETKF(), model, ensemble(), observed, start, window="1h", output=tmp_path, checkpoint_seconds=0
        )
    run = xdarn.Run.open(tmp_path)
    assert run.mean.sizes["time"] == 3
    assert run.diagnostics.obs_time.values == observed.time.values[0]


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
def test_a_step_carries_only_what_a_checkpoint_gives_back(returned, message, lag):
    class Wrong(xdarn.Step):
        def advance(self, window, ensemble, carried):
            return returned(window.analyse(window.forecast(ensemble)))

    with pytest.raises(InputError, match=f"Wrong.advance .*{message}"):
        xdarn.cycle(ETKF(), linear, ensemble(), observations(), step=Wrong(), lag=lag)


@pytest.mark.parametrize(
    ("file", "contents"),
    [("learnt.npz", ""), ("learnt.npz", None), ("carried.npz", None), ("position.json", "{}")],
)
def test_a_damaged_checkpoint_is_refused(tmp_path, file, contents):
    def model(state, start, stop):
        if stop > 2:
            raise KeyboardInterrupt
        return state

    filter = ETKF(inflation=xdarn.AdaptiveInflation())
    cycle = partial(xdarn.cycle, filter, model, ensemble(), observations(), lag=1, output=tmp_path)
    with suppress(KeyboardInterrupt):
        cycle()

    (path,) = tmp_path.glob(f"checkpoint/part-*/{file}")
    if contents is None:
        path.unlink()
    else:
        path.write_text(contents)
    with pytest.raises(InputError, match="is damaged" if contents else "is missing|is damaged"):
        cycle()
