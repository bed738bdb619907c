"""The observation operator H: what an operator must provide, and the forms in which a user may give one.

An `Operator` does not predict observations itself. It returns a `Stencil`: sparse weights that say which few
state values each observation depends on, and perhaps a nonlinear function of the weighted sums. An analysis
then reads only those values, so a large state is never loaded to evaluate H.

`as_operator` turns whatever the user gave into an `Operator`:

- nothing: linear interpolation (`Default`), unless the observations bring H(x) with them (`Predicted`);
- a matrix: `Fixed`;
- a function of the ensemble: `Function`.

A "row" is one observation. Its "status" is a `flags.Status`: 0 if it is used, or else the reason why not.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from xdarn.errors import InputError, origin, suggest
from xdarn.grids.geometry import Geometry
from xdarn.operators.quantities import adjust_to_observed_quantity
from xdarn.operators.rotation import RowWeights, VectorRotation
from xdarn.operators.sea_temperature import sea_temperature_offset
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
        Whether a linear H is an interpolation, so that the weight of a masked state value may be shared out
        among the others in its row. If not, an observation that depends on a masked value is left out.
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
    """The state's grid, which is passed to `Operator.stencil`.

    Attributes
    ----------
    ensemble : xarray.Dataset
        The ensemble, for its coordinates and attributes. It may be lazy.
    size : int
        How many state values a member has: the variables in the Dataset's order, each flattened in C order.
    """

    def __init__(self, layout: Layout, geometry: Geometry, variable: np.ndarray, values: np.ndarray) -> None:
        self.ensemble = layout.template
        self.size = layout.size
        self._sampler = Sampler(
            ensemble=layout.template,
            size=layout.size,
            names=list(layout.variables),
            geometry=geometry,
            variable=variable,
            values=values,
        )

    def interpolation(self, observations: xr.Dataset, variable: str | None = None) -> Stencil:
        """Return the stencil of linear interpolation to some positions.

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
        if variable is None:
            return sampler.with_rotation(observations, partial(sampler.interpolate, observations))

        if variable not in sampler.names:
            raise InputError(
                f"{origin(self.ensemble, 'ensemble')}: {variable!r} is no state variable; "
                f"{suggest(variable, sampler.names)}"
            )
        in_every_row = np.full(observations.sizes["obs"], sampler.names.index(variable))
        return sampler.interpolate(observations, in_every_row)


#: Makes a stencil, given the number of the state variable to read in each row (-1 for none). The variable is
#: an argument because rotating a vector takes the same stencil for its other component.
StencilMaker: TypeAlias = Callable[[np.ndarray], Stencil]


@dataclass(frozen=True, eq=False)
class Sampler:
    """The private side of a `Grid`, with which xdarn's own operators build their stencils."""

    ensemble: xr.Dataset
    #: How many state values a member has.
    size: int
    #: The names of the state variables.
    names: list[str]
    geometry: Geometry
    #: For each row, the index in `names` of the variable that it observes, or -1.
    variable: np.ndarray
    #: The observed values.
    values: np.ndarray

    @staticmethod
    def of(grid: Grid) -> Sampler:
        """Return the sampler behind a public `Grid`."""
        return grid._sampler

    def interpolate(
        self, observations: xr.Dataset, variable: np.ndarray, log_pressure: bool = False
    ) -> Stencil:
        """Return the stencil that interpolates, in each row, the state variable numbered in `variable`.

        A row whose `variable` is -1 gets no weights.
        """
        wanted = variable >= 0
        matrix, status = self.geometry.interpolation(
            observations, np.maximum(variable, 0), wanted, log_pressure
        )
        return Stencil(matrix, status=status, interpolates=True)

    def with_rotation(self, observations: xr.Dataset, make_stencil: StencilMaker) -> Stencil:
        """Return the stencil of each row's variable, with vectors rotated to the observed direction."""

        def weights_of(variable: np.ndarray) -> RowWeights:
            return _row_weights(make_stencil(variable))

        stencil = make_stencil(self.variable)
        rotation = VectorRotation(
            state=self.ensemble,
            geometry=self.geometry,
            names=self.names,
            observations=observations,
            variable=self.variable,
        )
        rotated = rotation.apply(_row_weights(stencil), weights_of)
        if rotated is None:
            return stencil
        return replace(stencil, weights=rotated.matrix, status=rotated.status, interpolates=False)

    def of_observed_quantity(
        self, observations: xr.Dataset, make_stencil: StencilMaker | None = None
    ) -> Stencil:
        """Return the stencil of the quantity that was observed, which is not always what the state stores.

        It starts from `make_stencil`, by default interpolation. Vectors are then rotated, and compass
        directions and WRF's temperature are corrected as `quantities` describes, and the kinds of sea
        temperature as `sea_temperature` does.
        """
        stencil = self.with_rotation(observations, make_stencil or partial(self.interpolate, observations))

        rows_by_variable = {
            name: np.flatnonzero(self.variable == number) for number, name in enumerate(self.names)
        }
        offset = adjust_to_observed_quantity(
            stencil.weights,
            state=self.ensemble,
            geometry=self.geometry,
            rows_by_variable=rows_by_variable,
            observations=observations,
            values=self.values,
        )
        sea_offset = None
        if stencil.interpolates:  # and so it reads the temperature at one depth
            sea_offset = sea_temperature_offset(
                stencil.weights,
                state=self.ensemble,
                geometry=self.geometry,
                rows_by_variable=rows_by_variable,
                observations=observations,
            )
        offsets = [each for each in (offset, sea_offset, stencil.offset) if each is not None]
        return replace(stencil, offset=np.sum(offsets, axis=0)) if offsets else stencil


def _row_weights(stencil: Stencil) -> RowWeights:
    """Return the weights and status of one of xdarn's own stencils, which always has both."""
    assert stencil.status is not None
    return RowWeights(matrix=stencil.weights, status=stencil.status)


class Operator:
    """An observation operator H. It interpolates, unless a subclass overrides `stencil`.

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
        """Return H for some observations. A run passes those of many analyses in one call.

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
        return Sampler.of(grid).of_observed_quantity(observations)


#: What is accepted as H: an `Operator`, a matrix, or a function of the ensemble.
OperatorLike: TypeAlias = Operator | ArrayLike | sparse.sparray | Callable[[xr.Dataset], ArrayLike]


class Default(Operator):
    """Linear interpolation, which is used when no operator is given."""

    drops_repeats = True


@dataclass(frozen=True, eq=False)
class Fixed(Operator):
    """An operator whose stencil is `known` beforehand, such as a matrix from the user."""

    known: Stencil
    in_state_units = False

    def stencil(self, grid: Grid, observations: xr.Dataset) -> Stencil:
        return self.known


class Predicted(Operator):
    """An operator that looks up each member's H(x) in the observations' variable `predicted`."""

    in_state_units = False
    drops_repeats = True

    def stencil(self, grid: Grid, observations: xr.Dataset) -> Stencil:
        predicted = observations["predicted"].transpose("member", "obs").values.astype(float)
        return Stencil(weights=[], function=lambda rows: predicted[:, rows])


@dataclass(frozen=True, eq=False)
class Function(Operator):
    """A user's function from an ensemble Dataset to predictions on (member, obs).

    It may predict all the observations of a run, or only those of the current analysis.
    """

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
                result = in_labelled_order(result, ensemble, observations)
            result = np.asarray(result)

            predicts_every_row = result.shape[1:] == (observations.sizes["obs"],)
            return result[:, rows] if predicts_every_row else result

        return Stencil(weights=None, function=predict)


def in_labelled_order(result: xr.DataArray, members: xr.Dataset, observations: xr.Dataset) -> xr.DataArray:
    """Return labelled predictions with `member` first, in the order of the members and the observations.

    A dimension is reordered only if its labels are a permutation of those in `members` or `observations`.
    """
    for dim, index in result.indexes.items():
        reference = members if dim == "member" else observations
        labels = reference.variables.get(dim)
        if labels is None or labels.shape != index.shape or not index.is_unique:
            continue
        order = index.get_indexer(labels.values)
        is_permutation = np.array_equal(np.sort(order), np.arange(len(index)))
        if is_permutation:
            result = result.isel({dim: order})
    return result.transpose("member", ..., missing_dims="ignore")


def as_operator(given: OperatorLike | None, observations: xr.Dataset) -> Operator:
    """Return the `Operator` for whatever the user gave as H."""
    if given is None:
        return Predicted() if "predicted" in observations else Default()
    if isinstance(given, Operator):
        return given
    if callable(given):
        return Function(given)
    return Fixed(Stencil(given))


def checked_matrix(weights: Any, layout: Layout, observations: xr.Dataset) -> sparse.csr_array:
    """Check a stencil's weights, and return a copy as a sparse matrix (observation, state value)."""
    try:
        numeric = weights if sparse.issparse(weights) else np.asarray(weights, dtype=float)
        matrix = sparse.csr_array(numeric, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"the operator must be a matrix or a function of the ensemble ({error})") from error

    if matrix.ndim != 2 or matrix.shape[1] != layout.size:
        sizes = ", ".join(f"{name!r} {field.shape}" for name, field in layout.variables.items())
        raise InputError(
            f"the operator has shape {matrix.shape}, but needs a column for each of the {layout.size} "
            f"state values of {origin(layout.template, 'ensemble')}: {sizes}"
        )
    count = observations.sizes["obs"]
    if count not in (0, matrix.shape[0]):
        raise InputError(
            f"the operator has {matrix.shape[0]} rows, but {origin(observations, 'observations')} "
            f"has {count} observations for this analysis"
        )
    if not np.isfinite(matrix.data).all():
        raise InputError("the operator has entries that are not finite")

    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix if count else matrix[:0]


def predicted_by_climatology(climatology: xr.Dataset, observations: xr.Dataset) -> np.ndarray:
    """Return H of the climatology's members, (member, obs), from its own variable `predicted`.

    When the observations bring H of the ensemble, xdarn does not know H, so the climatology must do likewise.
    """
    predicted = climatology.get("predicted")
    sizes = {"member": climatology.sizes["member"], "obs": observations.sizes["obs"]}
    if predicted is None or dict(predicted.sizes) != sizes:
        raise InputError(
            f"{origin(observations, 'observations')} brings 'predicted', so H of the climatology is unknown: "
            f"give {origin(climatology, 'climatology')} a variable 'predicted' of size {sizes} too, "
            "or drop 'predicted' to use interpolation or an operator"
        )
    return predicted.transpose("member", "obs").values.astype(float)
