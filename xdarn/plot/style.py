"""What all plots share: colours, axes, legends, and labels made from the text in files."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xdarn.errors import InputError, origin

# These four are from the Okabe-Ito palette, which stays distinct under colour blindness.
BACKGROUND = "#E69F00"
ANALYSIS = "#0072B2"
#: For a third series, such as a smoother's error or the withheld observations.
THIRD = "#009E73"
#: For what went wrong, such as a broken bound.
ALARM = "#D55E00"

#: For lines of reference, such as a bound or an expected value.
INK = "#333333"
#: For a shaded interval.
BAND = "#DCE6EC"
#: For cells that have no value.
MASKED = "#CFCFCF"

#: The keywords of `legend` that put it above the axes, at the right.
LEGEND_ABOVE = {"loc": "lower right", "bbox_to_anchor": (1, 1), "frameon": False, "borderpad": 0}

_SECONDS_PER_DAY = 86400


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure if it is None."""
    if ax is not None:
        return ax

    from matplotlib import pyplot

    _, new_axes = pyplot.subplots(figsize=(7.5, 4.0), layout="constrained")
    return new_axes


def plain_text(text: object, width: int = 48) -> str:
    """Return `text` as one line of at most `width` characters that matplotlib does not read as mathtext."""
    start = str(text)[: 20 * width]  # an attribute may be very long
    printable = "".join(character if character.isprintable() else " " for character in start)
    line = " ".join(printable.split())
    if len(line) > width:
        line = line[: width - 3] + "..."
    return line.replace("$", r"\$")


def name_of(array: xr.DataArray) -> str:
    """Return the most readable name that a variable has: its long name, its standard name or its own."""
    standard_name = str(array.attrs.get("standard_name", "")).replace("_", " ")
    return plain_text(array.attrs.get("long_name") or standard_name or array.name or "value")


def with_units(name: str, units: object) -> str:
    """Return an axis label, "name [units]", from a name that is already `plain_text`."""
    units_text = plain_text(units or "", 24)
    text = name if units_text in ("", "1") else f"{name} [{units_text}]"
    return textwrap.fill(text, 44, break_long_words=False, break_on_hyphens=False)


def label(array: xr.DataArray) -> str:
    """Return an axis label with a variable's name and units."""
    return with_units(name_of(array), array.attrs.get("units"))


def axis_positions(coordinate: xr.DataArray) -> tuple[np.ndarray, str]:
    """Return a coordinate as values that matplotlib can place along an axis, and the label of that axis.

    Durations become hours, cftime's dates become days since the first, and text becomes its index.
    """
    values = coordinate.values
    if values.dtype.kind in "iuf":
        return values, label(coordinate)
    if values.dtype.kind == "M":
        return values, name_of(coordinate)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "h"), with_units(name_of(coordinate), "hours")
    if values.size and hasattr(values[0], "calendar"):
        first = values[0]
        days = np.array([(date - first).total_seconds() / _SECONDS_PER_DAY for date in values])
        return days, f"days since {first} ({first.calendar} calendar)"
    return np.arange(values.size), f"{name_of(coordinate)} (index)"


def require(dataset: xr.Dataset, *names: Hashable, hint: str) -> None:
    """Raise `InputError` unless `dataset` is a Dataset with these variables. `hint` ends the message."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"a plot takes a Dataset, not a {type(dataset).__name__}; {hint}")
    for name in names:
        if name not in dataset.variables:
            raise InputError(f"{origin(dataset, 'Dataset')} has no variable {name!r} to plot; {hint}")


def legend(ax: Axes, **options: Any) -> None:
    """Add a compact legend. Its place is fixed, because searching for the best one is slow on long runs."""
    defaults: dict[str, Any] = {"loc": "upper right", "fontsize": "small", "framealpha": 0.9, "ncols": 3}
    ax.legend(**(defaults | options))
