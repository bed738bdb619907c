"""What an analysis knows of the state: its grid, prepared once, and each prior that is given on that grid.

A `StateSpace` is made from the first ensemble, and serves every analysis of a run. Its `open` takes in one
prior, which may be a Dataset, lazy or not, or a flat (member, value) matrix. The resulting `Prior` has a
`state` to apply the stages of an analysis to, and gives their result back in the form that the prior came in.

"Flat positions" are defined in `layout`, "patches" in `tiling` and "stages" in `columns`.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin, suggest
from xdarn.grids.geometry import Geometry, coordinate_names
from xdarn.grids.localisation import AUTO, Radii, each_length
from xdarn.state.alignment import Climatology, align_climatology
from xdarn.state.categorical import physical_variables
from xdarn.state.columns import Columns
from xdarn.state.layout import Layout
from xdarn.state.lazy import Chunks, LazyState, Summariser
from xdarn.state.matching import is_time
from xdarn.state.memory import MemoryState
from xdarn.state.missing import MemberCheck, MissingCounts, check_members, count_missing
from xdarn.state.support import Support, spread_indices
from xdarn.state.tiling import Tiling
from xdarn.state.transforms import Anamorphosis, Transforms

#: An empty list of flat positions.
NO_VALUES = np.zeros(0, dtype=np.intp)
#: A lazy climatology with more values than this makes the analysis lazy too, rather than being loaded.
_LARGE_CLIMATOLOGY = 2**26
#: How many values of each variable `StateSpace.survey` takes.
_SAMPLE_SIZE = 3000
#: A value beyond this means that the model has blown up.
_OVERFLOW = 1e100


@dataclass(eq=False)
class Prior:
    """One prior ensemble, ready for analysis."""

    #: The members that hold data, before any stage.
    state: MemoryState | LazyState
    layout: Layout
    #: The Dataset that the prior came as; None if it came as a flat matrix.
    dataset: xr.Dataset | None
    #: How many members it has, including any that hold no data.
    members: int
    #: The indices of the members that hold data; None if all do.
    present: np.ndarray | None
    #: Warnings of missing members, and of masks that differ.
    notes: Sequence[str]
    #: The flat matrix of all the members, present or not; None if the prior is lazy.
    all_members: np.ndarray | None = None

    def read(self, index: np.ndarray) -> np.ndarray:
        """Return the present members' values at the flat positions `index`, on (member, value)."""
        if isinstance(self.state, LazyState):
            return self.present_in(self.state.prior.read(index).values)
        return self.state.prior.take(index, axis=1)

    def present_in(self, values: np.ndarray) -> np.ndarray:
        """Return the rows of the present members, from an array with a row for every member."""
        return values if self.present is None else values[self.present]

    def with_absent(self, values: np.ndarray) -> np.ndarray:
        """Return a matrix with a row for every member, from one for the present. The other rows are NaN."""
        if self.present is None:
            return values
        result = np.full((self.members, values.shape[1]), np.nan)
        result[self.present] = values
        return result

    def analysis(
        self, state: MemoryState | LazyState, index: np.ndarray, conclude: Summariser
    ) -> tuple[Any, Any]:
        """Return the members of a finished `state` in the form that the prior came in, and diagnostics.

        `conclude` makes the diagnostics from the analysis at the flat positions `index`. Both results are
        lazy if the state is. Members that hold no data come back as they were.
        """
        if isinstance(state, LazyState):
            arrays, lazy_diagnostics = state.result(index, conclude)
            return self.layout.rebuild(arrays, self.dataset), lazy_diagnostics

        diagnostics = conclude(state.current.take(index, axis=1), list(state.tallies.values()))
        flat = state.current
        if self.present is not None:
            assert self.all_members is not None
            flat = self.all_members.copy()
            flat[self.present] = state.current
        if self.dataset is None:
            return flat, diagnostics
        return self.layout.unflatten(flat, self.dataset), diagnostics


class StateSpace:
    """The layout, patches and climatology of a state.

    `updated` names the variables to update, by default all physical quantities. `parameters` names further
    ones that are estimated too, but need not be in the climatology. With a `vertical_radius`, each level is a
    column of its own. `fewest` is the least number of members that the method can work with. `is_global` says
    that no update is localised, so that larger patches serve better.
    """

    def __init__(
        self,
        ensemble: xr.Dataset,
        climatology: xr.Dataset | None,
        *,
        updated: Sequence[str] | None = None,
        vertical_radius: Any = None,
        fewest: int = 2,
        transforms: Transforms | None = None,
        parameters: Collection[str] = (),
        is_global: bool = False,
    ) -> None:
        self.layout = Layout(ensemble)
        self._fewest = fewest
        #: The missing values of the first ensemble, once known. Later ones are judged against them.
        self._first_missing: MissingCounts | None = None

        self.check_names(updated or (), "variables")
        self.check_names(transforms or (), "transforms")
        self.check_names(parameters, "parameters")
        if not updated:
            updated = physical_variables(ensemble.drop_vars(parameters) if parameters else ensemble)
        needed_in_climatology = [name for name in updated if name not in parameters] or list(parameters)
        updated = [*needed_in_climatology, *parameters]

        members = ensemble.sizes["member"]
        if members < fewest:
            raise InputError(
                f"{origin(ensemble, 'ensemble')}: {updated[0]!r} has {members} member(s); {fewest} are needed"
            )

        # The patches follow the chunks of the ensemble or, failing those, of a large lazy climatology.
        lazy = _lazy_arrays(self.layout.arrays(ensemble))
        climatology_arrays: dict[str, Any] = {}
        if climatology is not None:
            climatology_arrays = align_climatology(climatology, self.layout, needed_in_climatology)
            members = max(members, climatology.sizes["member"])
        lazy_climatology = _lazy_arrays(climatology_arrays)
        self._always_lazy = sum(data.size for data in lazy_climatology.values()) > _LARGE_CLIMATOLOGY
        if self._always_lazy and not lazy:
            lazy = lazy_climatology

        geometry, vertical = _read_geometry(ensemble, list(self.layout.variables), vertical_radius)
        self.tiling = Tiling(
            self.layout,
            geometry,
            vertical=vertical,
            updated=updated,
            members=members,
            lazy=lazy,
            parameters=parameters,
            is_global=is_global,
        )
        #: The transforms under which variables are updated.
        self.scales = Anamorphosis(self.tiling, transforms or {})
        self.climatology = None
        if climatology is not None:
            self.climatology = Climatology(climatology, climatology_arrays, self.tiling, lazy=bool(lazy))
        self.patch_columns = self._columns_of_updated_patches()

    def _columns_of_updated_patches(self) -> dict[int, Columns]:
        """Return the `Columns` of each patch to update. All priors in memory share their caches."""
        columns = {}
        for number, patch in enumerate(self.tiling.patches):
            if patch.group.updated:
                read = None if self.climatology is None else partial(self.climatology.of_patch, number)
                columns[number] = self.tiling.columns_of(number, read)
        return columns

    # The grid

    def check_names(self, names: Iterable[str], setting: str) -> None:
        """Refuse a `setting` that names something other than a state variable."""
        for name in names:
            if name not in self.layout.variables:
                raise InputError(
                    f"{origin(self.layout.template, 'ensemble')}: {setting} names {name!r}, which is no "
                    f"state variable; {suggest(name, self.layout.variables)}"
                )

    @cached_property
    def updated_variables(self) -> list[str]:
        """The state variables that an analysis changes."""
        updated = {field.name for group in self.tiling.groups if group.updated for field in group.fields}
        return [name for name in self.layout.variables if name in updated]

    def check_radii(self, radii: Radii) -> None:
        """Refuse radii whose units do not suit the grid."""
        for setting, radius in (("radius", radii.horizontal), ("vertical_radius", radii.vertical)):
            for length in each_length(radius):
                self.length(length, vertical=setting == "vertical_radius")

    def length(self, radius: float | str | None, vertical: bool) -> float:
        """Return a radius, such as "800 km", in the units of the grid's points. None is infinite."""
        return math.inf if radius is None else self.tiling.geometry.length(radius, vertical)

    @cached_property
    def state_sample(self) -> tuple[Support, np.ndarray]:
        """A sample of values from all over every state variable, and the number of each one's variable."""
        parts = [
            field.start + spread_indices(math.prod(field.shape), _SAMPLE_SIZE)
            for field in self.layout.variables.values()
        ]
        variable = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        return Support.of_state(self.tiling, self.climatology, np.concatenate(parts)), variable

    @cached_property
    def spherical(self) -> bool:
        """Whether the grid lies on the sphere."""
        return bool(self.tiling.points(self.tiling.patches[0]).sphere)

    @cached_property
    def coordinates(self) -> str:
        """What distances are measured in, in words. Points of two spaces compare if this is the same."""
        return self.tiling.geometry.space_description

    def unplaced_warnings(self) -> list[str]:
        """Return a list with a warning if some updated variables have no position for a radius to reach."""
        updated_floats: set[str] = set()
        for group in self.tiling.groups:
            if group.updated:
                updated_floats.update(field.name for field in group.fields if field.dtype.kind == "f")

        unplaced = self.tiling.geometry.unplaced
        names = [name for name in unplaced if name in updated_floats and name not in self.tiling.parameters]
        if not names:
            return []
        return [
            f"{origin(self.layout.template, 'ensemble')}: {', '.join(map(repr, names))} has no position, so "
            f"a filter with a radius leaves it as it is; to estimate it give parameters={names} "
            "(--parameters), or name the other variables to update to accept that"
        ]

    def has_moved(self, ensemble: xr.Dataset) -> bool:
        """Return whether a later ensemble's values may lie at other points, and so need a new space."""
        first = self.layout.template
        if ensemble is first:
            return False
        if self.tiling.geometry.follows_state:
            return True
        for name in self._position_names:
            later = ensemble.variables.get(name)
            if later is not None and not first.variables[name].equals(later):
                return True
        return False

    @cached_property
    def _position_names(self) -> list[Any]:
        """The numeric coordinates other than time and `member`."""
        first = self.layout.template
        names = coordinate_names(first) - {"member"}
        return [
            name for name in names if first.variables[name].dtype.kind in "fiu" and not is_time(first, name)
        ]

    def take_over_from(self, earlier: StateSpace) -> None:
        """Take over from an `earlier` space of the same run: judge missing values by its first ensemble."""
        self._first_missing = earlier._missing_in_first()

    # Priors

    def open(
        self, state: np.ndarray | xr.Dataset, index: np.ndarray | None, *, load: bool = False
    ) -> tuple[Prior, np.ndarray]:
        """Check a prior. Return it, and its present members' values at the flat positions `index`.

        With `load`, even a lazy Dataset is read into memory. A forecast that has blown up raises
        `FloatingPointError`.
        """
        if index is None:
            index = NO_VALUES
        if isinstance(state, np.ndarray):
            return self._open_in_memory(state, None, index)

        arrays = self.layout.arrays(state)
        if (self._always_lazy or _lazy_arrays(arrays)) and not load:
            return self._open_lazy(Chunks(self.tiling, arrays), state, index)
        return self._open_in_memory(self.layout.stack(arrays), state, index)

    def _open_in_memory(
        self, all_members: np.ndarray, dataset: xr.Dataset | None, index: np.ndarray
    ) -> tuple[Prior, np.ndarray]:
        present, notes = self._check_members(self._count_missing(all_members), dataset)
        flat = all_members if present is None else all_members[present]
        prior = Prior(
            state=MemoryState(
                tiling=self.tiling, patches=self.patch_columns, prior=flat, current=flat, tallies={}
            ),
            layout=self.layout,
            dataset=dataset,
            members=len(all_members),
            present=present,
            notes=notes,
            all_members=all_members,
        )
        return prior, flat.take(index, axis=1)

    def _open_lazy(self, chunks: Chunks, dataset: xr.Dataset, index: np.ndarray) -> tuple[Prior, np.ndarray]:
        sample = chunks.read(index, with_missing=True)
        present, notes = self._check_members(_empty_if_complete(sample.missing), dataset)
        climatology = None if self.climatology is None else self.climatology.chunks
        prior = Prior(
            state=LazyState(prior=chunks, climatology=climatology, present=present),
            layout=self.layout,
            dataset=dataset,
            members=chunks.members,
            present=present,
            notes=notes,
        )
        return prior, prior.present_in(sample.values)

    def _count_missing(self, flat: np.ndarray) -> MissingCounts:
        """Return each variable's counts of missing values; {} if there are none. Refuse an overflow."""
        # The sum of squares is small only if every value is finite and none is huge. This runs in each cycle,
        # and is about 5 times as fast as testing for the two separately.
        if np.vdot(flat, flat) < _OVERFLOW**2:
            return {}
        if np.nanmax(np.abs(flat), initial=0.0, where=np.isfinite(flat)) > _OVERFLOW:
            raise FloatingPointError("the ensemble has overflowed")
        return {name: count_missing(field.view(flat)) for name, field in self.layout.variables.items()}

    def _missing_in_first(self) -> MissingCounts:
        """Return the first ensemble's counts of missing values, reading it if they are not yet known."""
        if self._first_missing is None:
            arrays = self.layout.arrays(self.layout.template)
            if _lazy_arrays(arrays):
                sample = Chunks(self.tiling, arrays).read(NO_VALUES, with_missing=True)
                self._first_missing = _empty_if_complete(sample.missing)
            else:
                self._first_missing = self._count_missing(self.layout.stack(arrays))
        return self._first_missing

    def _check_members(self, missing: MissingCounts, dataset: xr.Dataset | None) -> MemberCheck:
        """Find which members of a prior hold data. Refuse a forecast that has turned to NaN."""
        if self._first_missing is None and dataset is self.layout.template:
            self._first_missing = missing
        if not missing:
            return MemberCheck(present=None, notes=[])

        in_first = self._missing_in_first()
        for name, counts_and_checksums in missing.items():
            counts = counts_and_checksums[:, 0]
            first_counts = in_first[name][:, 0] if in_first else 0
            if not (counts > first_counts).any():
                continue
            # More missing values are taken for a mask that has grown if the state had a mask from the start,
            # every member lacks as many, and some are left. Otherwise the model has overflowed.
            size = math.prod(self.layout.variables[name].shape)
            is_mask = bool(in_first) and np.ptp(counts) == 0 and counts[0] != size
            if not is_mask:
                raise FloatingPointError(f"{name!r} is no longer finite")

        if dataset is None:
            dataset = self.layout.template
        return check_members(missing, self.layout, dataset, role="ensemble", fewest=self._fewest)


def _read_geometry(ensemble: xr.Dataset, names: list[str], vertical_radius: Any) -> tuple[Geometry, bool]:
    """Return the geometry of the state variables `names`, and whether their levels are localised too."""
    if vertical_radius != AUTO:
        return Geometry(ensemble, names, vertical_radius), vertical_radius is not None

    # The radius is still to be chosen, so a bare number stands in. It matters only if there are levels.
    geometry = Geometry(ensemble, names, 1.0)
    has_levels = any(geometry.column_dims(name, True) != geometry.column_dims(name, False) for name in names)
    return geometry, has_levels


def _lazy_arrays(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of some arrays that are dask arrays."""
    return {name: data for name, data in arrays.items() if hasattr(data, "dask")}


def _empty_if_complete(missing: MissingCounts) -> MissingCounts:
    return missing if any(counts.any() for counts in missing.values()) else {}
