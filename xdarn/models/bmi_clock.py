"""The clock of a model with the Basic Model Interface (BMI 2.0): reading it, and running the model to a time.

*Model time* is the number on that clock. It stands for a date if its units are "... since ...". `bmi` is
always an initialised instance of the model.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import cftime
import numpy as np

from xdarn.errors import InputError
from xdarn.models.bmi_grids import call_optional
from xdarn.models.program import as_text


def advance_to(bmi: Any, time: Any) -> None:
    """Run the model to exactly `time`: by whole steps while they fit, and by `update_until` for the rest."""
    target = _to_model_time(bmi, time)
    tolerance = _tolerance(bmi, target)

    end = call_optional(bmi, "get_end_time")
    if end is not None and target > end + tolerance:
        has_real_end = end > (call_optional(bmi, "get_start_time") or 0)
        if has_real_end:
            raise InputError(
                f"BMIModel: the time {as_text(time)} is after the model's end, "
                f"{as_text(from_model_time(bmi, end))}"
            )

    while (now := bmi.get_current_time()) < target - tolerance:
        step = call_optional(bmi, "get_time_step") or 0
        whole_step_fits = 0 < step <= target - now + tolerance
        if not whole_step_fits and hasattr(bmi, "update_until"):
            call_optional(bmi, "update_until", target)
            break
        bmi.update()
        if bmi.get_current_time() <= now:  # the clock is stuck
            break

    now = bmi.get_current_time()
    if abs(now - target) > tolerance:
        raise InputError(
            f"BMIModel: the model cannot stop at {as_text(time)}, and is at "
            f"{as_text(from_model_time(bmi, now))}; choose times on its steps and not before its start "
            "(`slot` rounds those of observations)"
        )


def can_reach(bmi: Any, time: Any) -> bool:
    """Return whether the instance has not yet passed `time`. BMI has no way to go back."""
    now = bmi.get_current_time()
    target = _to_model_time(bmi, time)
    return now <= target + _tolerance(bmi, target)


def _tolerance(bmi: Any, model_time: float) -> float:
    """Return how far from `model_time` a clock that is summed step by step may be, and still be at it."""
    step = abs(call_optional(bmi, "get_time_step") or 0)
    return max(1e-4 * step, 1e-9 * min(abs(model_time), 1e3), 4 * math.ulp(model_time))


def _date_units(bmi: Any) -> str | None:
    """Return the model's units of time if they count from a date, and otherwise None."""
    units = str(call_optional(bmi, "get_time_units"))
    return units if " since " in units else None


def _to_model_time(bmi: Any, time: Any) -> float:
    """Return a number or a date as model time."""
    if isinstance(time, np.datetime64):
        time = time.astype("M8[us]").item()
    is_date = hasattr(time, "isoformat")
    if not is_date:
        return float(time)

    units = _date_units(bmi)
    if units is None:
        raise InputError(
            f"BMIModel: the model counts time in {call_optional(bmi, 'get_time_units')!r} from no date; "
            "give times as numbers"
        )
    return float(cftime.date2num(time, units, getattr(time, "calendar", "proleptic_gregorian")))


def from_model_time(bmi: Any, model_time: float) -> float | np.datetime64:
    """Return model time as a date if it stands for one, and otherwise as a number."""
    units = _date_units(bmi)
    if units:
        with suppress(ValueError):  # as for months and years, which are of no fixed length
            return np.datetime64(cftime.num2pydate(model_time, units, "proleptic_gregorian"), "us")
    return float(model_time)
