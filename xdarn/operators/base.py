"""The observation operator H: one protocol, and the four forms that it comes in."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any, ClassVar, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from xdarn.errors import InputError, origin, suggest
from xdarn.grids.geometry import Geometry
from xdarn.operators.quantities import as_observed
from xdarn.operators.rotation import Rotation
from xdarn.state.layout import Layout


@dataclass(frozen=True, eq=False)
class Stencil:
    """The state values that each observation needs, and how its prediction is made from them.

    ::

        H(x) = W x + offset    or    H(x) = function(rows, W_1 x, W_2 x, ...) + offset

    Only the values with a weight are read, so a chunked state is never loaded.

    Parameters
    ----------
    weights : matrix, list of matrices or None
        W, dense or sparse, with a row for each observation and a column for each of the `Grid.size` state
        values. With a `function` there may be several; or none, if the predictions are known already; or
        None, and the function gets the whole ensemble as a Dataset in memory.
    function : callable, optional
        Takes the indices of some observations and, for each W, an array (member, row). Returns their
        predictions on (member, row), for any number of members.
    status : array of int, optional
        For each observation, 0 or the reason why it cannot be predicted.
    interpolates : bool
        Whether the values in a row of a linear H share the weight of those that are masked. If not, such an
        observation is left out.
    offset : array of float, optional
        For each observation, a constant that is added to its prediction.
    """

    weights: ArrayLike | sparse.sparray | Sequence[sparse.sparray] | None
    function: Callable[..., np.ndarray] | None = None
    _: KW_ONLY
    status: np.ndarray | None = None
    interpolates: bool = False
    offset: np.ndarray | None = None


class Grid:
    """The state's grid, as an `Operator` is given it.

    Attributes
    ----------
    ensemble : xarray.Dataset
        The ensemble, for its coordinates and attributes. It may be lazy.
    size : int
        How many state values a member has: the variables in the Dataset's order, each flattened in C order.
    """

    def __init__(self, layout: Layout, geometry: Geometry, variable: np.ndarray, values: np.ndarray) -> None:
        self.ensemble, self.size = layout.template, layout.size
        self._sampler = Sampler(self.ensemble, self.size, list(layout.variables), geometry, variable, values)

    def interpolation(self, observations: xr.Dataset, variable: str | None = None) -> Stencil:
        """Linear interpolation to some positions.

        Parameters
        ----------
        observations : xarray.Dataset
            The operator's observations, perhaps with other positions assigned to them.
        variable : str, optional
            The state variable to interpolate; by default what each observation names, rotated if need be.

        Returns
        -------
        Stencil
            Its `weights` are sparse, and its `status` marks the rows that lie outside the grid.
        """
        sampler = self._sampler
        if variable not in (None, *sampler.names):
            raise InputError(
                f"{origin(self.ensemble, 'ensemble')}: {variable!r} is no state variable; "
                f"{suggest(variable, sampler.names)}"
            )
        if variable is None:
            return sampler.rotated(observations, partial(sampler.linear, observations))
        return sampler.linear(observations, np.full(observations.sizes["obs"], sampler.names.index(variable)))


@dataclass(frozen=True, eq=False)
class Sampler:
    """What the package's own operators know beyond a `Grid`.

    `variable` indexes the state's `names` for each row, and `values` are the observed ones.
    """

    ensemble: xr.Dataset
    size: int
    names: list[str]
    geometry: Geometry
    variable: np.ndarray
    values: np.ndarray

    @staticmethod
    def of(grid: Grid) -> Sampler:
        return grid._sampler

    def linear(self, observations: xr.Dataset, index: np.ndarray, log_pressure: bool = False) -> Stencil:
        """Interpolation of the variable `index` in each row; of none where that is -1."""
        matrix, status = self.geometry.interpolation(
            observations, np.maximum(index, 0), index >= 0, log_pressure
        )
        return Stencil(matrix, status=status, interpolates=True)

    def rotated(self, observations: xr.Dataset, weigh: Callable[[np.ndarray], Stencil]) -> Stencil:
        """What `weigh` gives for each row's variable, with vectors turned the way they were observed."""
        stencil, pair = weigh(self.variable), attrgetter("weights", "status")
        rotation = Rotation(self.ensemble, self.geometry, self.names, observations, self.variable)
        turned = rotation.applied(pair(stencil), lambda index: pair(weigh(index)))
        return (
            replace(stencil, weights=turned[0], status=turned[1], interpolates=False) if turned else stencil
        )

    def predicting(
        self, observations: xr.Dataset, weigh: Callable[[np.ndarray], Stencil] | None = None
    ) -> Stencil:
        """Interpolation, or `weigh`, of what was observed, which is not always what the state stores."""
        stencil = self.rotated(observations, weigh or partial(self.linear, observations))
        rows = {name: np.flatnonzero(self.variable == number) for number, name in enumerate(self.names)}
        offset = as_observed(stencil.weights, self.ensemble, self.geometry, rows, observations, self.values)
        if offset is None:
            return stencil
        return replace(stencil, offset=offset if stencil.offset is None else offset + stencil.offset)


class Operator:
    """An observation operator H. Subclass it and write `stencil`; as it stands, it interpolates.

    Give an instance as the `operator` of `Filter.assimilate` or `cycle`. Make it a frozen dataclass, so that
    a run can tell whether its settings have changed.

    Attributes
    ----------
    in_state_units : bool
        Whether each observation names a state variable and is converted to that variable's units, as by
        default. If not, values are compared with the predictions as they are.
    drops_repeats : bool
        Whether rows that agree in position, time, value and error are one measurement, to be used once. By
        default they are not, since they may differ in what only the operator reads.

    Examples
    --------
    >>> import xdarn
    >>> class Squared(xdarn.Operator):
    ...     def stencil(self, grid, observations):
    ...         return xdarn.Stencil([grid.interpolation(observations).weights], lambda rows, x: x**2)
    >>> ensemble = xr.Dataset({"u": (("member", "x"), [[1.0, 2.0], [3.0, 4.0]])})
    >>> seen = xr.Dataset({"x": ("obs", [1.0]), "value": ("obs", [9.0]), "error_std": ("obs", [1.0])})
    >>> xdarn.ETKF().assimilate(ensemble, seen, Squared()).diagnostics.background.item()
    9.0
    """

    in_state_units: ClassVar[bool] = True
    drops_repeats: ClassVar[bool] = False

    def stencil(self, grid: Grid, observations: xr.Dataset) -> Stencil:
        """H for some observations. In a run it is called for many analyses at once.

        Parameters
        ----------
        grid : Grid
            The state's grid.
        observations : xarray.Dataset
            The observations, with all their columns. Some rows may lack a value or a position.

        Returns
        -------
        Stencil
        """
        return Sampler.of(grid).predicting(observations)


#: What is accepted as H: an `Operator`, a matrix, or a function of the ensemble.
OperatorLike: TypeAlias = Operator | ArrayLike | sparse.sparray | Callable[[xr.Dataset], ArrayLike]


class Default(Operator):
    """Interpolation, for those who give no operator."""

    drops_repeats = True


@dataclass(frozen=True, eq=False)
class Fixed(Operator):
    """An operator whose stencil is known beforehand."""

    known: Stencil
    in_state_units = False

    def stencil(self, grid: Grid, observations: xr.Dataset) -> Stencil:
        return self.known


class Predicted(Operator):
    """H(x) as the observations bring it, in `predicted`."""

    in_state_units, drops_repeats = False, True

    def stencil(self, grid: Grid, observations: xr.Dataset) -> Stencil:
        predicted = observations["predicted"].transpose("member", "obs").values.astype(float)
        return Stencil([], lambda rows: predicted[:, rows])


@dataclass(frozen=True, eq=False)
class Function(Operator):
    """A function from an ensemble Dataset to predictions on (member, obs), for all rows or those in hand."""

    function: Callable[[xr.Dataset], Any]
    in_state_units = False

    def stencil(self, grid: Grid, observations: xr.Dataset) -> Stencil:
        def predict(rows: np.ndarray, ensemble: xr.Dataset) -> Any:
            try:
                result = self.function(ensemble)
            except Exception as error:
                members = ensemble.sizes["member"]
                error.add_note(f"The operator was called with an ensemble Dataset of {members} member(s).")
                raise
            if isinstance(result, xr.Dataset):
                raise InputError("the operator returned a Dataset; it must return an array (member, obs)")
            if isinstance(result, xr.DataArray):
                result = in_order(result, ensemble, observations)
            result = np.asarray(result)
            return result[:, rows] if result.shape[1:] == (observations.sizes["obs"],) else result

        return Stencil(None, predict)


def in_order(result: xr.DataArray, members: xr.Dataset, observations: xr.Dataset) -> xr.DataArray:
    """With `member` first. Labels that are the members' or the observations' own are put in their order."""
    for dim, index in result.indexes.items():
        given = (members if dim == "member" else observations).variables.get(dim)
        if given is not None and given.shape == index.shape and index.is_unique:
            places = index.get_indexer(given.values)
            if np.array_equal(np.sort(places), np.arange(len(index))):
                result = result.isel({dim: places})
    return result.transpose("member", ..., missing_dims="ignore")


def as_operator(given: OperatorLike | None, observations: xr.Dataset) -> Operator:
    if given is None:
        return Predicted() if "predicted" in observations else Default()
    if isinstance(given, Operator):
        return given
    return Function(given) if callable(given) else Fixed(Stencil(given))


def as_matrix(weights: Any, layout: Layout, observations: xr.Dataset) -> sparse.csr_array:
    """A stencil's weights, checked, as a sparse matrix of their own."""
    try:
        given = weights if sparse.issparse(weights) else np.asarray(weights, dtype=float)
        matrix = sparse.csr_array(given, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"the operator must be a matrix or a function of the ensemble ({error})") from error
    if matrix.ndim != 2 or matrix.shape[1] != layout.size:
        sizes = ", ".join(f"{name!r} {field.shape}" for name, field in layout.variables.items())
        raise InputError(
            f"the operator has shape {matrix.shape}, but needs a column for each of the {layout.size} "
            f"state values of {origin(layout.template, 'ensemble')}: {sizes}"
        )
    if observations.sizes["obs"] not in (0, matrix.shape[0]):
        raise InputError(
            f"the operator has {matrix.shape[0]} rows, but {origin(observations, 'observations')} "
            f"has {observations.sizes['obs']} observations for this analysis"
        )
    if not np.isfinite(matrix.data).all():
        raise InputError("the operator has entries that are not finite")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix if observations.sizes["obs"] else matrix[:0]


def ready_made_climatology(climatology: xr.Dataset, observations: xr.Dataset) -> np.ndarray:
    """H of the climatology's members, where the observations bring H of the ensemble's."""
    predicted = climatology.get("predicted")
    wanted = {"member": climatology.sizes["member"], "obs": observations.sizes["obs"]}
    if predicted is None or dict(predicted.sizes) != wanted:
        raise InputError(
            f"{origin(observations, 'observations')} brings 'predicted', so H of the climatology is unknown: "
            f"give {origin(climatology, 'climatology')} a variable 'predicted' of size {wanted} too, "
            "or drop 'predicted' to use interpolation or an operator"
        )
    return predicted.transpose("member", "obs").values.astype(float)
