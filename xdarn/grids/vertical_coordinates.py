"""Finding how a state gives levels that differ by column: stored, by a formula, by layers or interfaces."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from xdarn.grids import auxiliary_fields, formulas, layers
from xdarn.grids.coordinates import Coordinate, units_of
from xdarn.grids.locators import AxisLocator
from xdarn.grids.roles import LENGTHS, PHYSICAL, Origin, Role, attribute, formula_terms, role_of
from xdarn.grids.staggering import fits, on_faces, stem
from xdarn.grids.units import convert

_HEIGHT = Coordinate("height", Role.HEIGHT, "m", derived=True)
_DEPTH = Coordinate("depth", Role.DEPTH, "m", derived=True)
_PRESSURE = Coordinate("pressure", Role.PRESSURE, "Pa", derived=True)
_ZERO = xr.Variable((), 0.0)
# Each model's base state and its perturbation, by the stem of its vertical dimension.
_SPLIT = [
    ("bottom_top", "PB", "P", _PRESSURE, formulas.total),
    ("bottom_top", "PHB", "PH", _HEIGHT, formulas.wrf_height),
    ("nVertLevels", "pressure_base", "pressure_p", _PRESSURE, formulas.total),
]
_USUAL_HYBRID = {"a": "hyam", "b": "hybm", "p0": "P0", "ps": "PS"}
_UNDECLARED_TERMS = {*(name for row in _SPLIT for name in row[1:3]), *_USUAL_HYBRID.values(), "lnsp", "nv"}
_LAYERS = re.compile(r"layers?|zl|nvertlevels|k|kdm")
_SEA_HEIGHTS = re.compile(r"zcor|zcoordinates|zmid|z_rho|z_w|e")


@dataclass(frozen=True, eq=False)
class Recipe:
    """Levels as a `formula` of `terms`.

    `surface` and `floor` are the ends of the column where they are known, as heights in the coordinate's
    units, or as pressures. The surface of a `sea` is its top. Work on large fields is left to
    `derive`, which gets their ensemble means when those are needed, and adds a "thickness" if layers can
    vanish. A recipe that `leads` is truer than a one-dimensional coordinate of the same kind. `rivals` are
    fields that have as good a claim.
    """

    coordinate: Coordinate
    terms: dict[str, xr.Variable]
    formula: formulas.Function = formulas.stored
    surface: xr.Variable | None = None
    floor: xr.Variable | None = None
    sea: bool = False
    derive: Callable[[layers.Fields], layers.Fields] | None = None
    leads: bool = True
    rivals: tuple[tuple[str, xr.Variable], ...] = ()

    @property
    def fields(self) -> dict[str, xr.Variable]:
        ends = {"surface": self.surface, "floor": self.floor}
        return self.terms | {name: field for name, field in ends.items() if field is not None}


def placing_terms(dataset: xr.Dataset, *, fixed: bool = False) -> set[str]:
    """The variables from which levels or directions follow, though no attribute points to them.

    With `fixed`, only those that no forecast changes, and which may therefore come from a grid file.
    """
    kinds = auxiliary_fields.FIXED if fixed else auxiliary_fields.LANDMARKS
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    found = {name for name, v in variables.items() if any(kind.rank(name, v) is not None for kind in kinds)}
    if fixed:
        return found | {"zgrid", "z_ifc", "HHL", "hyam", "hybm", "P0", "nv"} & set(variables)
    found |= {
        name
        for name, v in variables.items()
        if v.ndim > 1 and _gives_levels(name, v, role_of(name, v), dataset)
    }
    return found | (_UNDECLARED_TERMS | ({"e"} if "zi" in dataset.dims else set())) & set(variables)


def _gives_levels(name: str, variable: xr.Variable, role: Role | None, dataset: xr.Dataset) -> bool:
    declared = name in dataset.coords or "standard_name" in variable.attrs
    perturbation = name == "P" and any(stem(str(dim)) == "bottom_top" for dim in variable.dims)
    # A p or z that says nothing about itself could be anything.
    return role in PHYSICAL and not perturbation and (declared or len(name) > 1 or "units" in variable.attrs)


@dataclass(frozen=True, eq=False)
class Cookbook:
    """The recipes for the vertical dimension `dim` of a variable of these `sizes`.

    `axes` are the dimension's own heights, depths or pressures, and `named` the variable's `coordinates`.
    """

    dataset: xr.Dataset
    roles: Mapping[str, Role | None]
    sizes: Mapping[str, int]
    dim: str
    axes: Sequence[AxisLocator]
    named: set[str]

    def recipes(self) -> list[Recipe]:
        """Every recipe that fits, best first."""
        finders = self._stored, self._parametric, self._roms, self._split, self._interfaces, self._layers
        found = [recipe for find in finders for recipe in find() if self._fits(recipe)]
        found.sort(key=lambda recipe: recipe.coordinate.name not in self.named)
        if not any(recipe.leads and recipe.coordinate.role in LENGTHS for recipe in found):
            found += [*self._above_floor(), *self._above_ground()]
        return [self._bounded(recipe) for recipe in found]

    def _fits(self, recipe: Recipe) -> bool:
        along = any(stem(str(dim)) == stem(self.dim) for term in recipe.terms.values() for dim in term.dims)
        return along and all(fits(field, self.sizes) for field in recipe.fields.values())

    def _find(self, landmark: auxiliary_fields.Landmark, units: str | None) -> xr.Variable | None:
        field = landmark.find(self.dataset, self.sizes, self.dim)
        return None if field is None else _scaled(field, landmark.units, units, "")

    def _bounded(self, recipe: Recipe) -> Recipe:
        """The recipe with the ends of its column, where other fields give them."""
        name, role, units = recipe.coordinate.name, recipe.coordinate.role, recipe.coordinate.units
        if recipe.surface is not None or recipe.coordinate.of_sea_pressure:
            return recipe
        if role is Role.PRESSURE:
            return replace(
                recipe, surface=self._find(auxiliary_fields.SURFACE_PRESSURE, units) if units else None
            )
        ground, eta = (
            self._find(kind, units) for kind in (auxiliary_fields.GROUND, auxiliary_fields.SEA_LEVEL)
        )
        sea = recipe.sea or role is Role.DEPTH or bool(_SEA_HEIGHTS.fullmatch(name.lower()))
        if eta is None and name.lower().startswith("zco"):  # SCHISM
            eta = self._find(auxiliary_fields.SEA_LEVEL._replace(names="elev|elevation"), units)
        if not sea and (ground is not None or eta is None):
            return replace(recipe, surface=ground)
        floor = self._find(auxiliary_fields.SEA_FLOOR, units) if recipe.floor is None else recipe.floor
        return replace(recipe, sea=True, surface=eta, floor=None if floor is None else -abs(floor))

    def _fields(self) -> list[tuple[Coordinate, xr.Variable]]:
        """The heights, depths and pressures that are stored on more than one dimension."""
        variables = ((name, self.dataset.variables[name], role) for name, role in self.roles.items())
        return [
            (Coordinate.of(name, variable, role, units_of(name, variable)), variable)
            for name, variable, role in variables
            if variable.ndim > 1 and _gives_levels(name, variable, role, self.dataset)
        ]

    def _stored(self) -> Iterator[Recipe]:
        def claim(coordinate: Coordinate, field: xr.Variable) -> tuple[bool, ...]:
            declared = coordinate.name in self.named, "axis" in field.attrs, bool(coordinate.standard_name)
            return *declared, set(field.dims) - {"member"} <= set(self.sizes), "depw" not in coordinate.name

        fields = [(c, v) for c, v in self._fields() if self.dim in v.dims and fits(v, self.sizes)]
        fields.sort(key=lambda pair: claim(*pair), reverse=True)
        for own, field in fields:
            kind = own.role, own.units, own.standard_name, claim(own, field)
            equals = (
                (c.name, v) for c, v in fields if (c.role, c.units, c.standard_name, claim(c, v)) == kind
            )
            rivals = tuple(pair for pair in equals if pair[1] is not field)
            yield Recipe(own, {"level": field}, leads=own.name in self.named, rivals=rivals)

    def _parametric(self) -> Iterator[Recipe]:
        variables = self.dataset.variables
        for variable in variables.values():
            known = formulas.PARAMETRIC.get(attribute(variable, "standard_name"))
            if known is not None and self.dim in variable.dims and formula_terms(variable):
                yield from self._evaluated(known, formula_terms(variable), variable)
        if self.dim in variables and not formula_terms(variables[self.dim]) and self.dim == "lev":  # CAM
            yield from self._evaluated(formulas.HYBRID, _USUAL_HYBRID, variables[self.dim])

    def _evaluated(
        self, known: formulas.Formula, named: Mapping[str, str], axis: xr.Variable
    ) -> Iterator[Recipe]:
        """A term that is omitted is zero. One that is named must be there, unless it is the sea level."""
        variables, wanted = self.dataset.variables, formulas.terms_of(known.function)
        terms = {term: variables[name] for term, name in named.items() if name in variables}
        if "ps" not in terms and "ps" in named and "lnsp" in variables:  # IFS
            terms["ps"] = variables["lnsp"].copy(data=np.exp(variables["lnsp"].data.astype(float)))
            terms["ps"].attrs = {"units": "Pa"}
        if not set(named) & set(wanted) <= {*terms, "eta"}:
            return
        if known.function is formulas.ocean_sigma_z and "sigma" in terms and "zlev" in terms:
            terms["sigma"] = _upper_sigma(terms["sigma"], terms["zlev"], terms.get("nsigma"))
        # In the units of the largest term, so that only small ones need converting.
        stated = {t: attribute(terms[t], "units") for t in known.dimensional if t in terms}
        stated = {term: units for term, units in stated.items() if units}
        default = "Pa" if known.role is Role.PRESSURE else "m"
        units = stated[max(stated, key=lambda term: terms[term].ndim)] if stated else default
        for term, own in stated.items():
            terms[term] = _scaled(terms[term], own, units, f"formula term {named[term]!r}")
        terms = {t: on_faces(self._on_levels(v, axis), self.dataset, self.sizes) for t, v in terms.items()}
        sea = "eta" in known.surface
        first, *rest = (terms.get(term, _ZERO) for term in known.surface)
        yield Recipe(
            Coordinate(known.role.value, known.role, units, derived=True),
            {term: terms.get(term, _ZERO) for term in wanted},
            known.function,
            surface=sum(rest, first),
            floor=-terms["depth"] if sea and "depth" in terms else None,
            sea=sea,
        )

    def _on_levels(self, term: xr.Variable, axis: xr.Variable) -> xr.Variable:
        """CDO keeps the coefficients of all levels on a dimension of their own, and numbers levels from 1."""
        if term.dims not in (("nhym",), ("nhyi",)) or term.dims[0] in self.sizes or axis.ndim != 1:
            return term
        if np.isin(axis.values, np.arange(1, term.size + 1)).all():
            return xr.Variable(self.dim, term.values[axis.values.astype(int) - 1])
        return xr.Variable(self.dim, term.values) if term.size == axis.size else term

    def _roms(self) -> Iterator[Recipe]:
        """ROMS s-levels from the usual names, for files whose formula_terms are absent."""
        dataset, dim = self.dataset, self.dim
        names = {"c": {"s_rho": "Cs_r", "s_w": "Cs_w"}.get(dim, ""), "depth": "h", "depth_c": "hc"}
        if not {*names.values(), "Vtransform"} <= set(dataset.variables):
            return
        formula = {1: formulas.ocean_s_g1, 2: formulas.ocean_s_g2}.get(
            int(dataset["Vtransform"].values.flat[0])
        )
        count = dataset.sizes[dim]
        even = (np.arange(count) + 0.5) / count - 1 if dim == "s_rho" else np.linspace(-1, 0, count)
        names |= {"s": dim, "eta": "zeta"}
        terms = {"s": xr.Variable(dim, even), "eta": _ZERO}
        terms |= {term: dataset.variables[name] for term, name in names.items() if name in dataset.variables}
        if formula is not None:
            yield Recipe(_HEIGHT, terms, formula, surface=terms["eta"], floor=-terms["depth"], sea=True)

    def _split(self) -> Iterator[Recipe]:
        variables = self.dataset.variables
        for dim, base, perturbation, coordinate, formula in _SPLIT:
            if stem(self.dim) == dim and {base, perturbation} <= set(variables):
                terms = {"base": variables[base], "perturbation": variables[perturbation]}
                yield Recipe(coordinate, terms, formula)

    def _interfaces(self) -> Iterator[Recipe]:
        """Layers lie midway between their interfaces, as in MPAS's zgrid, ICON's z_ifc and MOM6's e."""
        fields = self._fields()
        if "e" in self.dataset.variables and "zi" in self.dataset.variables["e"].dims:
            fields.append((replace(_HEIGHT, name="e"), self.dataset.variables["e"]))
        for coordinate, field in fields:
            for dim, size in field.sizes.items():
                edges = dim not in (*self.sizes, "member") and size == self.sizes[self.dim] + 1
                if not edges or self.dim in field.dims:
                    continue
                first, second = (field.isel({dim: part}) for part in (slice(-1), slice(1, None)))
                first.dims = second.dims = tuple(self.dim if other == dim else other for other in field.dims)
                sea = coordinate.role is Role.DEPTH or bool(_SEA_HEIGHTS.fullmatch(coordinate.name.lower()))
                terms, leads = {"first": first, "second": second}, coordinate.name == "e"
                recipe = Recipe(coordinate, terms, formulas.midway, sea=sea, leads=leads)
                if sea or (coordinate.role is Role.HEIGHT and coordinate.origin is not Origin.SURFACE):
                    derive = partial(
                        layers.between, self.dim, -1 if coordinate.role is Role.DEPTH else 1, sea
                    )
                    recipe = replace(recipe, surface=_ZERO, derive=derive)
                yield recipe

    def _thickness(self) -> tuple[xr.Variable, float, int] | None:
        """The layers' thickness, its factor to metres and their order, if they begin at a sea's surface."""
        order, layered = 1, bool(_LAYERS.fullmatch(self.dim.lower()))
        for axis in self.axes[:1]:
            depths = np.abs(axis.values)
            order = -1 if depths[0] > depths[-1] else 1
            if axis.role is Role.PRESSURE or (
                len(depths) > 1 and depths[::order][0] * 2 > depths[::order][1]
            ):
                return None
        for name, field in self.dataset.variables.items():
            words = f"{attribute(field, 'long_name')} {attribute(field, 'standard_name')}".lower()
            own = self.dim in field.dims and (field.ndim > 1 or name != "h") and fits(field, self.sizes)
            if not own or auxiliary_fields.THICKNESS.rank(str(name), field) is None:
                continue
            # An h or a dp may well be another thing's.
            plain = name == "h" and ("thickness" in words or (layered and not words.strip()))
            hycom = name == "dp" and (self.dim == "kdm" or "layer thickness" in words) and bool(self._salty)
            sure = name not in ("h", "H", "dp", "DP") or "standard_name" in field.attrs
            if (sure or plain or hycom) and not re.search(r"(\b|_)ice|snow|soil|atmos", words):
                return field, auxiliary_fields.THICKNESS.scale(field) or 1.0, order
        return None

    @property
    def _salty(self) -> list[str]:
        return [name for name in self.roles if re.fullmatch("sal(t|n|in|inity)?|so", name.lower())]

    def _layers(self) -> Iterator[Recipe]:
        """Depths from thicknesses (MOM6, HYCOM, MPAS-Ocean), unless an axis is declared to be depth."""
        true = any(Role.DEPTH is role_of(a.name) or a.coordinates[0].standard_name for a in self.axes)
        if not true and (found := self._thickness()) is not None:
            derive = partial(layers.stacked, self.dim, *found[1:])
            yield Recipe(replace(_DEPTH, origin=Origin.SURFACE), {"level": found[0]}, sea=True, derive=derive)

    def _above_floor(self) -> Iterator[Recipe]:
        """Fixed levels, which need not be masked below the sea floor, where the state says where that is."""
        for axis in self.axes:
            up = {Role.HEIGHT: 1, Role.DEPTH: -1}.get(axis.role)  # type: ignore[arg-type]
            if up is None or axis.variable.size < 2 or (up * axis.values > 0).any():
                continue
            own = axis.coordinates[0]
            recipe = Recipe(own, {"level": axis.nodes({})}, surface=_ZERO, sea=True)
            if (floor := self._find(auxiliary_fields.SEA_FLOOR, own.units)) is not None and floor.ndim:
                yield replace(recipe, floor=-abs(floor))
            elif (found := self._thickness()) is not None and found[0].ndim > 1:
                scale = float(convert(found[1], "m", own.units, what=axis.name))
                yield replace(recipe, floor=found[0], derive=partial(layers.summed, self.dim, scale))

    def _above_ground(self) -> Iterator[Recipe]:
        """Fixed heights that say what they count from, where the ground gives the other origin."""
        for axis in self.axes:
            own = axis.coordinates[0]
            if own.role is Role.HEIGHT and own.origin and axis.variable.size > 1 and (axis.values > 0).any():
                ground = self._find(auxiliary_fields.GROUND, own.units)
                if ground is not None:
                    yield Recipe(own, {"level": axis.nodes({})}, surface=ground)


def _scaled(field: xr.Variable, source: str, target: str | None, what: str) -> xr.Variable:
    scale = float(convert(1.0, source, target, what=what))
    return field if scale == 1 else field * scale


def _upper_sigma(sigma: xr.Variable, zlev: xr.Variable, nsigma: xr.Variable | None) -> xr.Variable:
    """Sigma, with NaN on the fixed levels. Before CF 1.9 only `nsigma` told which those are."""
    if sigma.isnull().any() or sigma.ndim != 1:
        return sigma
    if zlev.isnull().any() or nsigma is None:
        return sigma.where(zlev.isnull())
    return sigma.where(xr.Variable(sigma.dims, np.arange(sigma.size)) < nsigma)
