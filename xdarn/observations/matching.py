"""Which state variable each row observes, and its value in that variable's units."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xdarn import notes
from xdarn.errors import InputError, origin, suggest, warn
from xdarn.flags import Status
from xdarn.grids.coordinates import ObservedCoordinates
from xdarn.grids.roles import VERTICAL
from xdarn.grids.units import DELTA, convert, is_difference, is_direction, is_salinity
from xdarn.grids.vectors import WAYS, Component, suffixed
from xdarn.observations.columns import live, mark, standard_names, texts
from xdarn.observations.spellings import decode, match

State = Mapping[str, Mapping[Any, Any]]  # each state variable's attributes, and its "dims"
_LAYER = re.compile(r"(?i)(^|_)(top|upper|levels|edges|kernel)(_|$)|(?<!time)_(bounds|bnds)$")


def _state_name(label: str, state: State, where: str, observations: xr.Dataset) -> str | None:
    """The state variable of this name, or else of this standard name, or that rotates into it."""
    if (name := match(label, state)) is not None or not label:
        return name
    alike = [name for name, attrs in state.items() if attrs.get("standard_name") == label]
    if len(alike) > 1:
        raise InputError(
            f"{where}: {label!r} is the standard name of both {alike[0]!r} and {alike[1]!r} in the state; "
            f"choose one (--obs-variable '{label}={alike[0]}')"
        )
    return alike[0] if alike else _component(label, state, where, observations)


def _component(label: str, state: State, where: str, observations: xr.Dataset) -> str | None:
    """The state's component that stands for an observed one, such as x_wind for eastward_wind."""
    held = {name: Component.of(name, attrs, attrs.get("dims", ())) for name, attrs in state.items()}
    if spelt := suffixed(label, state):
        own = held[spelt[0]]
        return spelt[0] if own and own.axis == spelt[1] else None
    wanted = Component.named(label)
    alike = [name for name, own in held.items() if own and wanted and own[:2] == wanted[:2]]
    if len(alike) > 1:  # observations that have a level are of the field that has levels
        levelled = any(role in VERTICAL for role in ObservedCoordinates(observations).roles.values())
        levelled |= any(_LAYER.search(str(name)) for name in observations.variables)
        ranks = [len(state[name].get("dims", ())) for name in alike]
        alike = [n for n, rank in zip(alike, ranks, strict=True) if rank == (max if levelled else min)(ranks)]
    if wanted and len(alike) > 1:
        way = next(way for way, kind in WAYS.items() if kind == wanted[1:])
        raise InputError(
            f"{where}: {label!r} could come from both {alike[0]!r} and {alike[1]!r} in the state; "
            f"choose one (--obs-variable '{label}={alike[0]}_{way}')"
        )
    return next(iter(alike), None)


def variable_index(observations: xr.Dataset, state: State, status: np.ndarray, need: bool) -> np.ndarray:
    """Each row's place in `state`. Where a file was read whole, rows of other variables are marked."""
    where, names = origin(observations, "observations"), list(state)
    codes, labels = texts(observations, "variable")
    unnamed = names[0] if len(names) == 1 else observations.variables["value"].attrs.get("standard_name", "")
    find = partial(_state_name, state=state, where=where, observations=observations)
    find = find if need else partial(match, known=names)
    found = [find(label or unnamed) for label in labels]
    index = np.array([-1 if name is None else names.index(name) for name in found], np.intp)[codes]
    if not need:
        return index
    unknown = (index < 0) & live(status)
    if observations.encoding.get(notes.ALL_VARIABLES) and (index >= 0).any():
        mark(status, unknown, Status.OTHER_VARIABLE)
    elif unknown.any():
        label = labels[codes[unknown.argmax()]]
        if not label:
            raise InputError(
                f"{where}: observations must name their 'variable', as the state has several "
                f"({', '.join(names)}); add that column, or set variables (--obs-variable value=NAME)"
            )
        raise InputError(
            f"{where}: observed variable {label!r} is not in the state; {suggest(label, names)} "
            f"(to choose among {', '.join(filter(None, labels[:12]))} and rename, "
            f"use --obs-variable '{label}=NAME')"
        )
    if observations.encoding.get(notes.ALL_VARIABLES):
        for name in set(names).intersection(map(str, observations.variables)).difference(found):
            warn(f"{where}: column {name!r} was not read as observations; ask for it with --obs-variable")
    return index


def to_state_units(
    observations: xr.Dataset,
    variable: np.ndarray,
    state: State,
    wanted: np.ndarray,
    value: np.ndarray,
    predicted: np.ndarray | None,
) -> tuple[np.ndarray | str | None, np.ndarray]:
    """Convert `value` and `predicted` in place. Returns the rows' units and their errors' signed factor."""
    where, names = origin(observations, "observations"), list(state)
    attrs = observations.variables["value"].attrs
    unit, units = texts(observations, "units", str(attrs.get("units", "")))
    spread = observations.variables.get("error_std")
    stated = "" if spread is None else str(spread.attrs.get("units", ""))
    error_unit, error_units = texts(observations, "error_units", stated)
    meaning, meanings = standard_names(observations)
    shape = (len(names) + 1, len(units), len(error_units), len(meanings))
    kind = np.ravel_multi_index((variable + 1 if names else 0 * variable, unit, error_unit, meaning), shape)

    stretch, final, labels = np.ones(len(value)), np.zeros(len(value), np.intp), list[str]()
    for code in np.flatnonzero(np.bincount(kind)):
        v, u, e, m = np.unravel_index(code, shape)
        rows, attrs = kind == code, attrs | {"standard_name": meanings[m]}
        name, ours = (names[v - 1], state[names[v - 1]]) if v and (wanted & rows).any() else ("", {})
        target = ours.get("units") or units[u].removeprefix(DELTA)
        what = f"{where}: observations" + (f" of {name!r}" if name else "")
        _check_scale(attrs, ours, what)
        salinity = is_salinity(name, ours) or is_salinity("", attrs)
        change = partial(convert, target=target, salinity=salinity, what=what)
        if units[u] and units[u] != target:
            difference = is_difference(attrs) or is_difference(ours, name)
            value[rows] = change(value[rows], units[u], difference=difference)
            if predicted is not None:
                predicted[:, rows] = change(predicted[:, rows], units[u], difference=difference)
        source = error_units[e] or units[u]
        if source and target and source != target:
            stretch[rows] = change(1.0, source, difference=True, what=f"{what}, error")
        if _differ_by("(up|down)ward", attrs, ours) or {a.get("positive") for a in (attrs, ours)} == {
            "up",
            "down",
        }:
            value[rows], stretch[rows] = -value[rows], -stretch[rows]
        elif _differ_by("(from|to)_direction", attrs, ours) and is_direction(name, ours):
            value[rows] = (value[rows] + 180) % 360
        final[rows] = len(labels)
        labels.append(target)
    if len(set(labels)) > 1:
        return decode(final, labels), stretch
    return (labels[0] or None if labels else None), stretch


def _differ_by(words: str, theirs: Mapping[Any, Any], ours: Mapping[Any, Any]) -> bool:
    """Whether two standard names differ in these words alone."""
    first, second = (str(attrs.get("standard_name")) for attrs in (theirs, ours))
    return first != second and re.sub(words, "*", first) == re.sub(words, "*", second)


def _check_scale(theirs: Mapping[Any, Any], ours: Mapping[Any, Any], what: str) -> None:
    kinds = [attrs.get("standard_name") for attrs in (theirs, ours)]
    if set(kinds) == {"air_temperature", "air_potential_temperature"}:
        warn(f"{what} are {kinds[0]}, but are compared with the state's {kinds[1]}; convert them first")
    stated = [str(attrs.get("units_metadata")) for attrs in (theirs, ours)]
    if any("on_scale" in text for text in stated) and any("difference" in text for text in stated):
        raise InputError(
            f"{what} have units_metadata {stated[0]!r}, but the state has {stated[1]!r}; give both as "
            "temperatures or both as anomalies"
        )
