"""Finding a state's parametric vertical coordinates, such as sigma or hybrid levels, and their terms.

In CF, such a coordinate's standard name says which of the `formulas` applies, and its attribute
`formula_terms` names the variable for each term. The known models' files may lack those.

Throughout, `dim` is the vertical dimension of a state variable, and `sizes` holds all its dimensions.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from xdarn.descriptions.form import FORMULA_ATTRIBUTE, LevelsEntry, matches
from xdarn.descriptions.known import known_models
from xdarn.grids import formulas
from xdarn.grids.coordinates import Coordinate
from xdarn.grids.layers import NamedFields
from xdarn.grids.level_definition import ZERO, LevelDefinition, rescaled
from xdarn.grids.roles import Role, attribute, formula_terms
from xdarn.grids.staggering import move_to_triangles


def known_levels(dataset: xr.Dataset, dim: str) -> Iterator[LevelsEntry]:
    """Yield the known models' formulas for the levels along `dim` whose conditions hold."""

    def has_value(name: str, value: float) -> bool:
        return name in dataset.variables and dataset.variables[name].values.flat[0] == value

    for entry in known_models().levels:
        if matches(entry.dimension, dim) and all(map(has_value, entry.only_if, entry.only_if.values())):
            yield entry


def cf_definitions(dataset: xr.Dataset, dim: str, sizes: Mapping[str, int]) -> Iterator[LevelDefinition]:
    """Yield the parametric coordinates along `dim` whose terms are all there; the declared ones first."""
    candidates: list[tuple[xr.Variable, formulas.ParametricFormula, Mapping[str, str]]] = []
    for variable in dataset.variables.values():
        formula = formulas.PARAMETRIC.get(attribute(variable, "standard_name"))
        if formula is not None and dim in variable.dims and formula_terms(variable):
            candidates.append((variable, formula, formula_terms(variable)))
    candidates.sort(key=lambda candidate: FORMULA_ATTRIBUTE not in candidate[0].attrs)

    for entry in known_levels(dataset, dim):
        if entry.formula in formulas.PARAMETRIC:
            if dim not in dataset.variables:
                dataset = dataset.assign_coords({dim: _even_s(dim, dataset.sizes[dim])})
            candidates.append((dataset.variables[dim], formulas.PARAMETRIC[entry.formula], entry.terms))

    for coordinate, formula, names in candidates:
        terms = _read_terms(dataset, formula, names)
        if terms is None:
            continue
        units = _convert_to_common_units(terms, formula, names)
        for term, field in terms.items():
            field = _coefficients_on_levels(field, coordinate, dim, sizes)
            terms[term] = move_to_triangles(field, dataset, sizes)
        yield _definition(formula, terms, units)


def _read_terms(
    dataset: xr.Dataset, formula: formulas.ParametricFormula, names: Mapping[str, str]
) -> NamedFields | None:
    """Return the field of each term that `names` lists, or None if the formula needs one that is absent.

    The sea level may be absent, and is then taken to be zero.
    """
    variables = dataset.variables
    terms = {term: variables[name] for term, name in names.items() if name in variables}
    if "ps" in names and "ps" not in terms and "lnsp" in variables:  # the IFS stores its logarithm
        logarithm = variables["lnsp"]
        terms["ps"] = logarithm.copy(data=np.exp(logarithm.data.astype(float)))
        terms["ps"].attrs = {"units": "Pa"}

    needed = set(names) & set(formulas.terms_of(formula.function))
    if not needed <= {*terms, "eta"}:
        return None

    if formula.function is formulas.ocean_sigma_z and "sigma" in terms and "zlev" in terms:
        terms["sigma"] = _sigma_masked_on_fixed_levels(terms["sigma"], terms["zlev"], terms.get("nsigma"))
    return terms


def _sigma_masked_on_fixed_levels(
    sigma: xr.Variable, zlev: xr.Variable, nsigma: xr.Variable | None
) -> xr.Variable:
    """Return sigma with NaN on the fixed levels. Before CF 1.9, only `nsigma` told which those are."""
    if sigma.isnull().any() or sigma.ndim != 1:
        return sigma
    if zlev.isnull().any() or nsigma is None:
        return sigma.where(zlev.isnull())
    return sigma.where(xr.Variable(sigma.dims, np.arange(sigma.size)) < nsigma)


def _convert_to_common_units(
    terms: NamedFields, formula: formulas.ParametricFormula, names: Mapping[str, str]
) -> str:
    """Bring the dimensional `terms` to the same units, in place, and return those units.

    They are those of the term with the most dimensions, so that only small fields need converting.
    """
    stated = {}
    for term in formula.dimensional_terms:
        if term in terms and attribute(terms[term], "units"):
            stated[term] = attribute(terms[term], "units")
    if not stated:
        return "Pa" if formula.role is Role.PRESSURE else "m"

    largest_term = max(stated, key=lambda term: terms[term].ndim)
    for term, units in stated.items():
        terms[term] = rescaled(terms[term], units, stated[largest_term], f"formula term {names[term]!r}")
    return stated[largest_term]


def _coefficients_on_levels(
    term: xr.Variable, coordinate: xr.Variable, dim: str, sizes: Mapping[str, int]
) -> xr.Variable:
    """Return hybrid coefficients as CDO writes them on the variable's own levels, and any other term as is.

    CDO keeps those of all the model's levels on a dimension of their own, and numbers the levels from 1.
    """
    if term.dims not in (("nhym",), ("nhyi",)) or term.dims[0] in sizes or coordinate.ndim != 1:
        return term
    if np.isin(coordinate.values, np.arange(1, term.size + 1)).all():
        return xr.Variable(dim, term.values[coordinate.values.astype(int) - 1])
    if term.size == coordinate.size:
        return xr.Variable(dim, term.values)
    return term


def _definition(formula: formulas.ParametricFormula, terms: NamedFields, units: str) -> LevelDefinition:
    """Return the levels of a formula. As in CF, a term that `formula_terms` omits is zero."""
    in_sea = "eta" in formula.surface_terms
    first, *others = (terms.get(term, ZERO) for term in formula.surface_terms)
    return LevelDefinition(
        coordinate=Coordinate(formula.role.value, formula.role, units, derived=True),
        terms={term: terms.get(term, ZERO) for term in formulas.terms_of(formula.function)},
        formula=formula.function,
        surface=sum(others, start=first),
        floor=-terms["depth"] if in_sea and "depth" in terms else None,
        in_sea=in_sea,
    )


def _even_s(dim: str, count: int) -> np.ndarray:
    """Return s from -1 to 0 for a file that lacks it: at the layers' middles, or their interfaces."""
    if known_models().dimension(dim).offset:
        return np.linspace(-1, 0, count)
    return (np.arange(count) + 0.5) / count - 1
