"""The runs of a sweep: every combination of the swept settings, for every seed.

A *cell* is one combination, and so one `Twin`. A *run* is a cell with a seed. A setting is named by its
dotted path from the twin, such as "filter.radius".
"""

from __future__ import annotations

import dataclasses
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from xdarn.cycling.summary import is_summary_entry
from xdarn.errors import InputError, suggest
from xdarn.experiments.twin import Twin
from xdarn.models.base import check_count

_MAX_RUNS = 10**6
#: The name of a dimension: a letter, and then letters, digits and underscores.
_DIMENSION_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)


@dataclass(frozen=True)
class SweptSetting:
    """One dimension of a sweep."""

    #: Its key in `over`: the path of a setting, or any name for a dimension of cases.
    key: str
    #: For each entry along the dimension: its label, and the new values of settings, by their paths.
    labels: np.ndarray
    changes: list[dict[str, Any]]


class Combinations:
    """The runs of a sweep, numbered in C order, so that the seed varies fastest.

    The arguments are those of `xdarn.sweep`.
    """

    def __init__(self, twin: Twin, over: Mapping[str, Any], seeds: Any) -> None:
        if not isinstance(twin, Twin):
            raise InputError(f"a sweep varies an xdarn.Twin, not {type(twin).__name__}")
        if not isinstance(over, Mapping):
            raise InputError('over must map settings to their values, as in {"filter.radius": [4, 8]}')
        if not isinstance(seeds, Sized):
            check_count("seeds", seeds, 1)
            seeds = range(seeds)
        _check_number_of_runs({**over, "seeds": seeds})  # before anything walks through a huge range

        self.twin = twin
        self.seeds = _checked_seeds(seeds)
        self.swept = [_swept_setting(str(key), values, twin) for key, values in over.items()]
        self.dims = [*_dimension_names([setting.key for setting in self.swept]), "seed"]
        self.shape = (*(len(setting.labels) for setting in self.swept), len(self.seeds))
        self.size = math.prod(self.shape)
        _check_no_overlap(self.swept)

    def twins(self) -> Iterator[Twin]:
        """Yield the twin of each cell. Making one checks its settings."""
        for run in range(0, self.size, len(self.seeds)):
            twin, _ = self.twin_and_seed(run)
            yield twin

    def twin_and_seed(self, run: int) -> tuple[Twin, int]:
        """Return the twin and the seed of the run with this number."""
        *entries, seed_index = np.unravel_index(run, self.shape)
        changes: dict[str, Any] = {}
        for setting, entry in zip(self.swept, entries, strict=True):
            changes |= setting.changes[entry]
        try:
            return _replace_nested(self.twin, changes), self.seeds[seed_index]
        except InputError as error:
            raise InputError(f"in the sweep at {self.describe_run(run, with_seed=False)}: {error}") from error

    def describe_run(self, run: int, with_seed: bool = True) -> str:
        """Return a run's place in the sweep, such as "radius=4, seed=0"."""
        labels_by_dim: list[Any] = [*(setting.labels for setting in self.swept), self.seeds]
        indices = np.unravel_index(run, self.shape)
        places = [
            f"{dim}={labels[index]}"
            for dim, labels, index in zip(self.dims, labels_by_dim, indices, strict=True)
        ]
        return ", ".join(places if with_seed else places[:-1])


def _replace_nested(settings: Any, changes: Mapping[str, Any], prefix: str = "") -> Any:
    """Return a copy of nested dataclasses with the fields at some dotted paths replaced.

    Each dataclass is rebuilt once with all its changes, so only the final combination has to be valid.
    `prefix` is the path of `settings` itself, for messages.
    """
    new_values: dict[str, Any] = {}
    nested_changes: dict[str, dict[str, Any]] = {}
    for path, value in changes.items():
        name, _, rest = path.partition(".")
        if name not in _field_names(settings):
            raise _unknown_setting(settings, path, prefix)
        if rest:
            nested_changes.setdefault(name, {})[rest] = value
        else:
            new_values[name] = value

    for name, inner_changes in nested_changes.items():
        inner = new_values.get(name, getattr(settings, name))
        new_values[name] = _replace_nested(inner, inner_changes, f"{prefix}{name}.")
    if not new_values:
        return settings
    return dataclasses.replace(settings, **new_values)


def _unknown_setting(settings: Any, path: str, prefix: str) -> InputError:
    """Return the error for a path that `settings` lacks. It suggests a deeper or a similar one."""
    name, _, _ = path.partition(".")
    known_paths = _all_paths(settings)
    deeper = [known for known in known_paths if known.endswith(f".{name}")]
    if deeper:
        advice = f"did you mean {prefix + deeper[0]!r}?"
    else:
        advice = suggest(prefix + path, [prefix + known for known in known_paths])
    return InputError(f"{type(settings).__name__} has no setting {name!r}; {advice}")


def _field_names(settings: Any) -> list[str]:
    """Return the arguments of a dataclass; none for anything else."""
    if not dataclasses.is_dataclass(settings):
        return []
    return [field.name for field in dataclasses.fields(settings) if field.init]


def _all_paths(settings: Any) -> list[str]:
    """Return the dotted path of every setting within `settings`, its own fields first."""
    names = _field_names(settings)
    paths = list(names)
    for name in names:
        paths += [f"{name}.{inner}" for inner in _all_paths(getattr(settings, name))]
    return paths


def _checked_seeds(seeds: Any) -> list[int]:
    """Return the seeds in increasing order, after checking them."""
    for seed in seeds:
        check_count("each of seeds", seed, 0)
    if len(set(seeds)) < len(seeds) or max(seeds) >= 2**63:
        raise InputError("seeds must be distinct, and below 2**63")
    return sorted(int(seed) for seed in seeds)


def _check_number_of_runs(over: Mapping[str, Any]) -> None:
    """Require a list with some values for each key, and not too many combinations of them."""
    lengths = {}
    for key, values in over.items():
        if isinstance(values, str) or not isinstance(values, Sized) or getattr(values, "ndim", 1) != 1:
            raise InputError(f"{key} must be a list of values to sweep, not {values!r}")
        try:
            lengths[key] = len(values)
        except OverflowError:  # a range may be too long for `len`
            lengths[key] = 2**63
        if not lengths[key]:
            raise InputError(f"{key} has no values to sweep")

    runs = math.prod(lengths.values())
    if runs > _MAX_RUNS:
        factors = " x ".join(f"{length:,} {key}" for key, length in lengths.items())
        raise InputError(
            f"this sweep has {runs:,} runs ({factors}), over the limit of {_MAX_RUNS:,}; "
            "use fewer values or seeds, or split it: a cell's result does not depend on the others"
        )


def _swept_setting(key: str, values: Any, twin: Twin) -> SweptSetting:
    """Return the dimension for one item of `over`.

    `values` is a list, or {label: value}; or, if `key` is not a setting, the cases {label: {path: value}}.
    """
    if isinstance(values, Mapping):
        labels = list(values)
        entries = list(values.values())
    else:
        items = getattr(values, "values", values)  # the array within a DataArray or a Series
        entries = [item.item() if isinstance(item, np.generic) else item for item in items]
        labels = entries

    is_setting = key.partition(".")[0] in _field_names(twin)
    are_cases = (
        not is_setting
        and isinstance(values, Mapping)
        and all(isinstance(entry, Mapping) for entry in entries)
    )
    if are_cases:
        changes = [{str(path): value for path, value in case.items()} for case in entries]
    else:
        changes = [{key: entry} for entry in entries]

    coordinate = _coordinate(labels)
    if len(set(coordinate.tolist())) < len(labels):
        raise InputError(f"{key} repeats a value, or has two that read alike; name them, as {{label: value}}")

    # CF wants a numeric coordinate to be monotonic, so it is sorted unless it is decreasing.
    if coordinate.dtype.kind != "U" and not (np.diff(coordinate) < 0).all():
        order = np.argsort(coordinate)
        coordinate = coordinate[order]
        changes = [changes[i] for i in order]
    return SweptSetting(key=key, labels=coordinate, changes=changes)


def _coordinate(values: list[Any]) -> np.ndarray:
    """Return labels for swept values: the numbers themselves, or else text that is as brief as can be."""
    if all(isinstance(value, Real) and value == value for value in values):  # NaN differs from itself
        return np.array(values) + 0  # which turns booleans into integers

    brief_labels = [_label(value, brief=True) for value in values]
    if len(set(brief_labels)) == len(values):
        return np.array(brief_labels)
    return np.array([_label(value, brief=False) for value in values])


def _label(value: Any, brief: bool) -> str:
    """Return a value as text: "LETKF" if `brief`, and otherwise with its settings, as "LETKF(radius=4)"."""
    if dataclasses.is_dataclass(value):
        if brief:
            return type(value).__name__
        arguments = []
        for field in dataclasses.fields(value):
            setting = getattr(value, field.name)
            if isinstance(setting, Real | str) and setting != field.default:
                arguments.append(f"{field.name}={setting}")
        return f"{type(value).__name__}({', '.join(arguments)})"

    if value is None or isinstance(value, Real | str | tuple | list | Mapping):
        return str(value)
    return getattr(value, "__name__", type(value).__name__)


def _dimension_names(keys: list[str]) -> list[str]:
    """Name each dimension after the last word of its key, or after the whole key if that word is taken."""
    last_words = [key.rpartition(".")[2] for key in keys]
    uses = Counter(["seed", *last_words])
    names = [
        word if uses[word] == 1 else key.replace(".", "_") for key, word in zip(keys, last_words, strict=True)
    ]

    for name in names:
        if name == "seed":
            raise InputError("seeds are swept by the argument `seeds`, not by a key of `over`")
        if is_summary_entry(name):
            raise InputError(f"{name!r} is a result of the sweep, so cannot name a dimension too")
        if not _DIMENSION_NAME.fullmatch(name) or names.count(name) > 1:
            raise InputError(
                f"{name!r} cannot name a dimension of the sweep: a name must begin with a letter, hold only "
                "letters, digits and _, and be used once"
            )
    return names


def _check_no_overlap(swept: list[SweptSetting]) -> None:
    """Refuse two dimensions that change the same setting."""
    key_by_path: dict[str, str] = {}
    for setting in swept:
        for changes in setting.changes:
            for path in changes:
                first_key = key_by_path.setdefault(path, setting.key)
                if first_key != setting.key:
                    raise InputError(
                        f"{first_key!r} and {setting.key!r} both set {path}; sweep it in only one"
                    )
