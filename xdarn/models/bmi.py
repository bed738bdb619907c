"""`BMIModel`: a model made of any class that has the Basic Model Interface (BMI).

BMI is a standard set of methods, such as `initialize`, `update`, `get_value` and `set_value`, through which a
program drives a model. Here `bmi` is always one instance of such a class, which runs one member.
"""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdarn.errors import InputError, suggest
from xdarn.grids.units import convert
from xdarn.io.fills import mask_undeclared_fills
from xdarn.models.base import Date, Seed, check_count, random_generator
from xdarn.models.bmi_clock import advance_to, can_reach, from_model_time
from xdarn.models.bmi_grids import call_optional, read_state, read_values, type_of
from xdarn.models.failure import ModelError
from xdarn.models.output import checked_values
from xdarn.models.program import as_text
from xdarn.state.layout import Layout

#: The methods that a class must have. xdarn can do without the rest of BMI.
_REQUIRED_METHODS = (
    "initialize",
    "update",
    "get_current_time",
    "get_value",
    "set_value",
    "get_var_type",
    "get_var_nbytes",
)
_PathLike = str | os.PathLike[str]


class _InstanceKey(NamedTuple):
    """Whose an instance is. It goes by label, so as to stay with its member in a subset of the ensemble."""

    label: Hashable
    config: str | None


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
        if self.variables is not None:
            object.__setattr__(self, "variables", _as_names("variables", self.variables))
        object.__setattr__(self, "outputs", _as_names("outputs", self.outputs))
        if self.config is not None:
            object.__setattr__(self, "config", _as_config_paths(self.config))
        self._start_without_instances()

    # The live instances are no setting. They are kept beside the fields, and a copy or a pickle has none.

    def _start_without_instances(self) -> None:
        instances = vars(self).setdefault("_instances", {})
        weakref.finalize(self, _finalize, instances)

    @property
    def _live_instances(self) -> dict[_InstanceKey, Any]:
        return vars(self)["_instances"]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_instances"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_without_instances()

    def _config_paths(self) -> list[str]:
        if isinstance(self.config, tuple):
            return [str(path) for path in self.config]
        return []

    def _model_files(self) -> tuple[list[str], list[str]]:
        """Return the files that make up the model, and those that it may name, for a run to record."""
        return self._config_paths(), []

    def close(self) -> None:
        """Finalize every instance. The model can still be used, and then makes new ones."""
        _finalize(self._live_instances)

    def initial(self, members: int, spread: Mapping[str, float] | None = None, seed: Seed = 0) -> xr.Dataset:
        """Return the state of newly initialised instances, with their grids, units and time.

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
        self._check_member_count(members)
        if spread is not None and not _is_spread(spread):
            raise InputError(f"BMIModel: spread must map variables to standard deviations, not {spread!r}")
        self.close()

        states, time = self._initial_states()
        ensemble = states[0].copy()
        for name, first in states[0].data_vars.items():
            values = np.stack([states[index % len(states)][name].values for index in range(members)])
            ensemble[name] = (("member", *first.dims), values, first.attrs)

        mask_undeclared_fills(ensemble, "BMIModel")
        rng = random_generator(seed)
        for name, std in (spread or {}).items():
            if name not in ensemble.data_vars:
                raise InputError(
                    f"BMIModel: spread names {name!r}, which the ensemble lacks; "
                    f"{suggest(name, ensemble.data_vars)}"
                )
            ensemble[name].values = ensemble[name].values + std * rng.standard_normal(ensemble[name].shape)
        return ensemble.assign_coords(time=time)

    def _initial_states(self) -> tuple[list[xr.Dataset], float | np.datetime64]:
        """Return the state of a new instance for each config file (or of just one), and the starting time."""
        states = []
        for index in range(max(len(self._config_paths()), 1)):
            with _failing_as_member(index, "as it began"):
                bmi = self._instance(label=index, index=index, start=None)
                state = read_state(bmi, self._state_names(bmi), self.geographic)
                time = from_model_time(bmi, bmi.get_current_time())
            states.append(state)

            # Every instance must have the grid of the first.
            for name in map(str, states[0].data_vars):
                checked_values(state, states[0], name, f"the instance of member {index}", moving_mask=[name])
        return states, time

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
        self._check_member_count(ensemble.sizes["member"])
        arrays = {name: np.empty(old.shape, old.dtype) for name, old in layout.arrays(ensemble).items()}
        labels = ensemble["member"].values.tolist()

        for index, label in enumerate(labels):
            try:
                with _failing_as_member(label, f"from {as_text(start)} to {as_text(stop)}"):
                    bmi = self._instance(label, index, start)
                    member = ensemble.isel(member=index)
                    forecast = self._forecast_member(bmi, member, list(arrays), start, stop)
            except BaseException:
                _finalize(self._live_instances, labels)  # none may be left with half of a forecast
                raise
            for name, field in layout.variables.items():
                arrays[name][index] = field.cast(forecast[name])
        return layout.rebuild(arrays)

    def _forecast_member(
        self, bmi: Any, member: xr.Dataset, names: list[str], start: Any, stop: Any
    ) -> dict[str, np.ndarray]:
        """Return the variables `names` at `stop`, in the shapes and the units that `member` has them in."""
        advance_to(bmi, start)
        _check_variables_exist(bmi, names, unchecked=self.variables or ())
        # The instance's own state shows the order of dimensions, the units and the types that it works in.
        native = read_state(bmi, names, self.geographic)

        def current(name: str) -> np.ndarray:
            return _get_values(bmi, name, native.variables[name], member.variables[name])

        self._set_values(bmi, member, native, names)
        is_missing = {name: member.variables[name].isnull().values for name in names}
        before = {name: current(name) for name in names if is_missing[name].any()}
        advance_to(bmi, stop)

        forecast = {name: current(name) for name in names}
        for name, old_values in before.items():  # a fill value that the model has left alone is missing still
            forecast[name] = np.where(
                is_missing[name] & (forecast[name] == old_values), np.nan, forecast[name]
            )
        return forecast

    def _set_values(self, bmi: Any, member: xr.Dataset, native: xr.Dataset, names: list[str]) -> None:
        """Give the instance the values of `member`, in the form of `native`. Read-only ones are left out."""
        inputs = _input_names(bmi)
        read_only = set(self.outputs)
        if inputs:  # a model that lists no inputs may still accept values
            read_only |= set(_output_names(bmi)) - set(inputs)
        settable = [name for name in names if name not in read_only]
        if not settable:
            raise InputError(f"BMIModel: none of {names} can be set, so no analysis would reach the model")

        for name in settable:
            values = checked_values(member, native, name, "the ensemble", moving_mask=[name])
            values = np.where(np.isnan(values), native[name].values, values)  # the model's own fill values
            dtype = native[name].dtype
            if dtype.kind != "f":
                values = np.rint(values)
            try:
                bmi.set_value(name, values.astype(dtype).ravel())
            except Exception as error:
                raise InputError(
                    f"BMIModel: {name!r} cannot be set ({error!r}); to only read it, name it in outputs"
                ) from error

    def _check_member_count(self, members: int) -> None:
        check_count("BMIModel: members", members, 1)
        configs = len(self._config_paths())
        if configs not in (0, 1, members):
            raise InputError(
                f"BMIModel: there are {members} members and {configs} config files; give one file, or one "
                "for each member"
            )

    def _instance(self, label: Hashable, index: int, start: Any) -> Any:
        """Return the instance of the `index`th member: its old one, or a new one if that is past `start`.

        Threads that work on different members share no instance.
        """
        instances = self._live_instances
        configs = self._config_paths()
        key = _InstanceKey(label, config=configs[index % len(configs)] if configs else None)

        old = instances.get(key)
        if old is not None:
            if can_reach(old, start):
                return old
            call_optional(instances.pop(key), "finalize")

        bmi: Any = self.component()
        missing = [name for name in _REQUIRED_METHODS if not hasattr(bmi, name)]
        if missing:
            raise InputError(f"BMIModel: {type(bmi).__name__} is no BMI, as it lacks {', '.join(missing)}")
        if any(bmi is other for other in list(instances.values())):
            raise InputError("BMIModel: component must give a new instance each time it is called")
        bmi.initialize(key.config)
        instances[key] = bmi
        return bmi

    def _state_names(self, bmi: Any) -> list[str]:
        """Return the names of the variables that `initial` puts in the ensemble."""
        inputs = _input_names(bmi)
        real_outputs = [name for name in sorted(_output_names(bmi)) if type_of(bmi, name).kind == "f"]
        settable_outputs = [name for name in real_outputs if name in inputs]
        if self.variables:
            chosen = self.variables
        elif settable_outputs:
            chosen = settable_outputs
        else:
            chosen = real_outputs

        names = list(dict.fromkeys([*chosen, *self.outputs]))
        if not names:
            raise InputError("BMIModel: the model lists no real-valued output; name its state in variables")
        _check_variables_exist(bmi, names, unchecked=())
        return names


def _as_names(setting: str, names: object) -> tuple[str, ...]:
    """Return one name, or a list of them, as a tuple."""
    if isinstance(names, str):
        return (names,)
    if not isinstance(names, Iterable):
        raise InputError(f"BMIModel: {setting} must be a list of names, not {names!r}")
    return tuple(names)


def _as_config_paths(config: object) -> tuple[str, ...]:
    """Return one path, or a list of them, as a tuple of absolute paths that exist."""
    paths = [config] if isinstance(config, str | os.PathLike) else config
    if not (isinstance(paths, list | tuple) and paths):
        raise InputError(f"BMIModel: config must be a path or a list of them, not {config!r}")
    for path in paths:
        if not (isinstance(path, str | os.PathLike) and os.path.exists(path)):
            raise InputError(f"BMIModel: the config {path} does not exist")
    return tuple(map(os.path.abspath, paths))


def _is_spread(spread: object) -> bool:
    """Return whether `spread` maps names to standard deviations."""
    if not isinstance(spread, Mapping):
        return False
    return all(isinstance(std, Real) and float(std) >= 0 for std in spread.values())


def _input_names(bmi: Any) -> list[str]:
    return list(call_optional(bmi, "get_input_var_names") or ())


def _output_names(bmi: Any) -> list[str]:
    return list(call_optional(bmi, "get_output_var_names") or ())


def _check_variables_exist(bmi: Any, names: Sequence[str], unchecked: Sequence[str]) -> None:
    """Refuse any of `names`, `unchecked` ones aside, that the model neither lists nor gives a value for."""
    listed = _input_names(bmi) + _output_names(bmi)
    for name in names:
        if name in listed or name in unchecked:
            continue
        try:
            read_values(bmi, name)
        except Exception as error:
            raise InputError(
                f"BMIModel: the model has no variable {name!r}; {suggest(name, listed)}"
            ) from error


def _get_values(bmi: Any, name: str, native: xr.Variable, wanted: xr.Variable) -> np.ndarray:
    """Read a variable that the instance holds in the form of `native`, and return it in that of `wanted`."""
    variable = native.copy(data=read_values(bmi, name).reshape(native.shape))
    values = variable.squeeze().transpose(*wanted.squeeze().dims).values.reshape(wanted.shape)
    native_units = native.attrs.get("units")
    wanted_units = wanted.attrs.get("units")
    if native_units and wanted_units:
        return convert(values, native_units, wanted_units, what=repr(name))
    return values


@contextmanager
def _failing_as_member(label: Hashable, when: str) -> Iterator[None]:
    """Turn an exception of the model into a ModelError that names the member."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise ModelError(f"member {label} failed {when}: the model raised {error!r}", label) from error


def _finalize(instances: dict[_InstanceKey, Any], labels: list[Hashable] | None = None) -> None:
    """Finalize and forget the instances of the members `labels`, or of all members."""
    for key in list(instances):
        if labels is None or key.label in labels:
            with suppress(Exception):  # one that has failed may fail again, and must not hide why
                instances.pop(key).finalize()
