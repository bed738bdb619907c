"""A model made of any class that has the Basic Model Interface."""

from __future__ import annotations

import math
import os
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import cftime
import numpy as np
import xarray as xr

from xdarn.errors import InputError, suggest
from xdarn.grids.units import convert
from xdarn.models.base import Date, Seed, check_count, generator
from xdarn.models.bmi_grids import optional, state_of, values_of
from xdarn.models.failure import ModelError
from xdarn.models.output import checked_values
from xdarn.models.program import as_text
from xdarn.state.layout import Layout

_NEEDED = ("initialize", "update", "get_current_time", "get_value", "set_value", "get_var_type")
_PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class BMIModel:
    """A model made of a class that has the Basic Model Interface (BMI 2.0), with one instance a member.

    A forecast sets each member's values, updates its instance to the stop and gets the values back. An
    instance that is past the start is replaced by a new one. A new one is first run up to the start, so that
    its clock and forcing are right; any state that it does not expose is then that of a run without analyses.

    Parameters
    ----------
    component
        The class, or anything else that gives a new instance when called with no argument.
    config
        The file for its `initialize`; or one for each member, to give each its own parameters or forcing.
    variables
        Those that `initial` puts in the ensemble. By default, the real-valued ones that are both input and
        output; if there are none, the outputs.
    outputs
        More for the ensemble, which are read and never set, such as an observed discharge. A variable that
        the model lists as an output and not as an input is treated so anyway.
    geographic
        Take x and y as longitude and latitude in degrees. BMI has no way to say so.

    Examples
    --------
    >>> import numpy as np
    >>> class Decay:
    ...     def initialize(self, config): self.time, self.mass = 0.0, np.array([8.0])
    ...     def update(self): self.time, self.mass = self.time + 1, self.mass / 2
    ...     def get_current_time(self): return self.time
    ...     def get_value(self, name, dest): dest[:] = self.mass
    ...     def set_value(self, name, src): self.mass = src
    ...     def get_var_type(self, name): return "float64"
    ...     def get_var_nbytes(self, name): return 8
    >>> model = BMIModel(Decay, variables=["mass"])
    >>> model(model.initial(2), 0.0, 3.0).mass.values
    array([1., 1.])
    """

    component: Callable[[], object]
    config: _PathLike | Sequence[_PathLike] | None = None
    _: KW_ONLY
    variables: Sequence[str] | None = None
    outputs: Sequence[str] = ()
    geographic: bool = False

    def __post_init__(self) -> None:
        if not callable(self.component):
            raise InputError(f"BMIModel: component must be the class, not the instance {self.component!r}")
        for name in ("variables", "outputs"):
            if (names := getattr(self, name)) is None and name == "variables":
                continue
            if not isinstance(names, Iterable):
                raise InputError(f"BMIModel: {name} must be a list of names, not {names!r}")
            object.__setattr__(self, name, (names,) if isinstance(names, str) else tuple(names))
        if self.config is not None:
            paths = [self.config] if isinstance(self.config, str | os.PathLike) else self.config
            if not (isinstance(paths, list | tuple) and paths):
                raise InputError(f"BMIModel: config must be a path or a list of them, not {self.config!r}")
            for path in paths:
                if not (isinstance(path, str | os.PathLike) and os.path.exists(path)):
                    raise InputError(f"BMIModel: the config {path} does not exist")
            object.__setattr__(self, "config", tuple(map(os.path.abspath, paths)))
        self._begin()

    def _begin(self) -> None:
        weakref.finalize(self, _finalize, vars(self).setdefault("_instances", {}))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_instances"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._begin()

    def _configs(self) -> list[str]:
        return [str(path) for path in self.config] if isinstance(self.config, tuple) else []

    def _model_files(self) -> tuple[list[str], list[str]]:
        return self._configs(), []

    def close(self) -> None:
        """Finalize every instance. The model can still be used, and then makes new ones."""
        _finalize(vars(self)["_instances"])

    def initial(self, members: int, spread: Mapping[str, float] | None = None, seed: Seed = 0) -> xr.Dataset:
        """The state of newly initialised instances, with their grids, units and time.

        Parameters
        ----------
        members
            How many members to make.
        spread
            For any variable, the standard deviation of independent noise to add to each of its values.
            Members with one `config` are otherwise all the same.
        seed
            Fixes the noise.

        Returns
        -------
        xarray.Dataset
            The variables on `member`. Its `time` is a date if the model's time units are "... since ...".
        """
        self._check_count(members)
        if spread is not None and not (
            isinstance(spread, Mapping) and all(isinstance(s, Real) and s >= 0 for s in spread.values())
        ):
            raise InputError(f"BMIModel: spread must map variables to standard deviations, not {spread!r}")
        self.close()
        states = []
        for index in range(max(len(self._configs()), 1)):
            with _blamed(index, "as it began"):
                bmi = self._instance(index, index, None)
                states.append(state_of(bmi, self._names(bmi), self.geographic))
                time = _date(bmi, bmi.get_current_time())
            for name in map(str, states[0].data_vars):
                checked_values(states[-1], states[0], name, f"the instance of member {index}", [name])
        ensemble = states[0].copy()
        for name in map(str, states[0].data_vars):
            first = states[0][name]
            values = np.stack([states[index % len(states)][name].values for index in range(members)])
            ensemble[name] = ("member", *first.dims), values, first.attrs
        rng = generator(seed)
        for name, size in (spread or {}).items():
            if name not in ensemble.data_vars:
                raise InputError(f"BMIModel: spread names {name!r}; {suggest(name, ensemble.data_vars)}")
            ensemble[name].values = ensemble[name].values + size * rng.standard_normal(ensemble[name].shape)
        return ensemble.assign_coords(time=time)

    def __call__(self, ensemble: xr.Dataset, start: float | Date, stop: float | Date) -> xr.Dataset:
        """Forecast an ensemble.

        Parameters
        ----------
        ensemble
            Variables of the model on `member`, in the form that `initial` gives.
        start, stop
            Times in the model's units, or dates if those units are "... since ...".

        Returns
        -------
        xarray.Dataset
            The ensemble at time `stop`.

        Raises
        ------
        ModelError
            If an instance raises an exception.
        """
        layout = Layout(ensemble)
        self._check_count(ensemble.sizes["member"])
        arrays = {name: np.empty(x.shape, x.dtype) for name, x in layout.arrays(ensemble).items()}
        labels = ensemble["member"].values.tolist()
        for index, label in enumerate(labels):
            try:
                with _blamed(label, f"from {as_text(start)} to {as_text(stop)}"):
                    bmi = self._instance(label, index, start)
                    after = self._forecast(bmi, ensemble.isel(member=index), list(arrays), start, stop)
            except BaseException:
                _finalize(vars(self)["_instances"], labels)  # none may be left with half of a forecast
                raise
            for name, field in layout.variables.items():
                arrays[name][index] = field.cast(after[name])
        return layout.rebuild(arrays)

    def _forecast(
        self, bmi: Any, member: xr.Dataset, names: list[str], start: Any, stop: Any
    ) -> dict[str, np.ndarray]:
        _advance(bmi, start)
        _check_names(bmi, names, self.variables or ())
        own, (inputs, outputs) = state_of(bmi, names, self.geographic), _listed(bmi)
        read_only = {*self.outputs, *(set(outputs) - set(inputs) if inputs else ())}
        for name in (name for name in names if name not in read_only):
            values = checked_values(member, own, name, "the ensemble", [name])
            values = np.rint(values) if own[name].dtype.kind != "f" else values
            try:
                bmi.set_value(name, values.astype(own[name].dtype).ravel())
            except Exception as error:
                raise InputError(
                    f"BMIModel: {name!r} cannot be set ({error!r}); to only read it, name it in outputs"
                ) from error
        if read_only.issuperset(names):
            raise InputError(f"BMIModel: none of {names} can be set, so no analysis would reach the model")
        _advance(bmi, stop)
        after = {}
        for name in names:
            field = own.variables[name].copy(data=values_of(bmi, name).reshape(own[name].shape))
            like = member.variables[name]
            values = field.squeeze().transpose(*like.squeeze().dims).values.reshape(like.shape)
            units = field.attrs.get("units"), like.attrs.get("units")
            after[name] = convert(values, *units, what=repr(name)) if all(units) else values
        return after

    def _check_count(self, members: int) -> None:
        check_count("BMIModel: members", members, 1)
        if len(self._configs()) not in (0, 1, members):
            raise InputError(
                f"BMIModel: there are {members} members and {len(self._configs())} config file(s)"
            )

    def _instance(self, label: Hashable, index: int, start: Any) -> Any:
        """The member's instance, which is a new one unless the old one has not passed `start`.

        It goes by label, so that it stays with its member in a subset, and threads share none.
        """
        instances, configs = vars(self)["_instances"], self._configs()
        key = label, configs[index % len(configs)] if configs else None
        if (old := instances.get(key)) is not None:
            if old.get_current_time() <= (time := _number(old, start)) + _slack(old, time):
                return old
            optional(instances.pop(key), "finalize")
        bmi: Any = self.component()
        if lacking := [name for name in (*_NEEDED, "get_var_nbytes") if not hasattr(bmi, name)]:
            raise InputError(f"BMIModel: {type(bmi).__name__} is no BMI, as it lacks {', '.join(lacking)}")
        if any(bmi is other for other in list(instances.values())):
            raise InputError("BMIModel: component must give a new instance each time it is called")
        bmi.initialize(key[1])
        instances[key] = bmi
        return bmi

    def _names(self, bmi: Any) -> list[str]:
        inputs, outputs = _listed(bmi)
        real = [name for name in sorted(outputs) if np.dtype(bmi.get_var_type(name)).kind == "f"]
        chosen = self.variables or [name for name in real if name in inputs] or real
        if not (names := list(dict.fromkeys([*chosen, *self.outputs]))):
            raise InputError("BMIModel: the model lists no real-valued output; name its state in variables")
        _check_names(bmi, names, ())
        return names


def _listed(bmi: Any) -> tuple[list[str], list[str]]:
    inputs, outputs = (list(optional(bmi, f"get_{kind}_var_names") or ()) for kind in ("input", "output"))
    return inputs, outputs


def _check_names(bmi: Any, names: Sequence[str], trusted: Sequence[str]) -> None:
    """Refuse names that the model neither lists nor answers to."""
    known = [name for names in _listed(bmi) for name in names]
    for name in (name for name in names if name not in (*known, *trusted)):
        try:
            values_of(bmi, name)
        except Exception as error:
            raise InputError(
                f"BMIModel: the model has no variable {name!r}; {suggest(name, known)}"
            ) from error


@contextmanager
def _blamed(label: Hashable, when: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise ModelError(f"member {label} failed {when}: the model raised {error!r}", label) from error


def _finalize(instances: dict[Any, Any], labels: list[Hashable] | None = None) -> None:
    for key in [key for key in list(instances) if labels is None or key[0] in labels]:
        with suppress(Exception):  # one that has failed may fail again, and must not hide why
            instances.pop(key).finalize()


def _advance(bmi: Any, when: Any) -> None:
    """Update to exactly `when`: by whole steps as far as they go, and by `update_until` for any rest."""
    time = _number(bmi, when)
    slack, end = _slack(bmi, time), optional(bmi, "get_end_time")
    if end is not None and time > end + slack and end > (optional(bmi, "get_start_time") or 0):
        raise InputError(f"BMIModel: the time {as_text(when)} is after the model's end, {_shown(bmi, end)}")
    while (now := bmi.get_current_time()) < time - slack:
        step = optional(bmi, "get_time_step") or 0
        if hasattr(bmi, "update_until") and not 0 < step <= time - now + slack:
            optional(bmi, "update_until", time)
            break
        bmi.update()
        if bmi.get_current_time() <= now:
            break
    if abs((now := bmi.get_current_time()) - time) > slack:
        raise InputError(
            f"BMIModel: the model cannot stop at {as_text(when)}, and is at {_shown(bmi, now)}; choose times "
            "on its steps and not before its start (`slot` rounds those of observations)"
        )


def _slack(bmi: Any, time: float) -> float:
    """Room for a clock that is summed step by step."""
    return max(
        1e-4 * abs(optional(bmi, "get_time_step") or 0), 1e-9 * min(abs(time), 1e3), 4 * math.ulp(time)
    )


def _epoch(bmi: Any) -> str | None:
    units = str(optional(bmi, "get_time_units"))
    return units if " since " in units else None


def _number(bmi: Any, time: Any) -> float:
    """A time on the model's clock."""
    if isinstance(time, np.datetime64):
        time = time.astype("M8[us]").item()
    if not hasattr(time, "isoformat"):
        return float(time)
    if (units := _epoch(bmi)) is None:
        units = optional(bmi, "get_time_units")
        raise InputError(f"BMIModel: the model counts time in {units!r} from no date; give times as numbers")
    return float(cftime.date2num(time, units, getattr(time, "calendar", "proleptic_gregorian")))


def _date(bmi: Any, time: float) -> float | np.datetime64:
    if units := _epoch(bmi):
        with suppress(ValueError):  # as for months and years, which are of no fixed length
            return np.datetime64(cftime.num2pydate(time, units, "proleptic_gregorian"), "us")
    return float(time)


def _shown(bmi: Any, time: float) -> str:
    return as_text(_date(bmi, time))
