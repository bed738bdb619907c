"""The formulas that give the height or pressure of a model's levels from other fields, its "terms".

The parametric ones are those of Appendix D of the CF conventions. Their arguments have CF's names for the
terms, in lower case, because the terms that a file lists in `formula_terms` are passed by name.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xdarn.grids.roles import Role

Term = Any  # an xarray Variable, though NumPy's type hints say that its functions return arrays
LevelFunction = Callable[..., Term]

# The gravity, in m s-2, of the models that split their geopotential in two.
_ROUNDED_GRAVITY = 9.81


def as_stored(level: Term) -> Term:
    """Return levels that need no formula."""
    return level


def base_plus_perturbation(base: Term, perturbation: Term) -> Term:
    return base + perturbation


def height_of_geopotential_sum(base: Term, perturbation: Term) -> Term:
    return (base + perturbation) / _ROUNDED_GRAVITY


def midway(first: Term, second: Term) -> Term:
    """Return the middle of each layer from its two interfaces."""
    return (first + second) / 2


# The atmosphere. `ps` is the surface pressure, and `orog` the height of the ground.


def ln_pressure(p0: Term, lev: Term) -> Term:
    return p0 * np.exp(-lev)


def atmosphere_sigma(sigma: Term, ps: Term, ptop: Term) -> Term:
    return ptop + sigma * (ps - ptop)


def hybrid_pressure(b: Term, ps: Term, ap: Term, a: Term, p0: Term) -> Term:
    """Return the pressure of hybrid levels. A file gives either `ap`, or `a` and `p0`; the rest are zero."""
    return ap + a * p0 + b * ps


def hybrid_height(a: Term, b: Term, orog: Term) -> Term:
    return a + b * orog


def sleve(a: Term, b1: Term, b2: Term, ztop: Term, zsurf1: Term, zsurf2: Term) -> Term:
    """Return the height of SLEVE levels. `zsurf1` and `zsurf2` are the ground's large and small scales."""
    return a * ztop + b1 * zsurf1 + b2 * zsurf2


# The ocean. Each formula gives height above the datum. `eta` is the sea level, and `depth` that of the floor.


def filled_sea_level(eta: Term) -> Term:
    """Return the sea level with 0 on land, where a neighbouring velocity point may still need it."""
    return eta.fillna(0.0)


def ocean_sigma(sigma: Term, depth: Term, eta: Term) -> Term:
    eta = filled_sea_level(eta)
    return eta + sigma * (depth + eta)


def ocean_s(s: Term, depth: Term, a: Term, b: Term, depth_c: Term, eta: Term) -> Term:
    """Return the height of s-levels, whose stretching C(s) is set by `a` and `b`."""
    a = a.where(a != 0, 1e-8)  # avoids 0 / 0, and gives the limit C(s) = s
    surface_stretching = (1 - b) * np.sinh(a * s) / np.sinh(a)
    bottom_stretching = b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(0.5 * a)) - 0.5)
    c = surface_stretching + bottom_stretching
    return filled_sea_level(eta) * (1 + s) + depth_c * s + (depth - depth_c) * c


def ocean_s_g1(s: Term, c: Term, depth: Term, depth_c: Term, eta: Term) -> Term:
    at_rest = depth_c * s + (depth - depth_c) * c
    return at_rest + filled_sea_level(eta) * (1 + at_rest / depth)


def ocean_s_g2(s: Term, c: Term, depth: Term, depth_c: Term, eta: Term) -> Term:
    eta = filled_sea_level(eta)
    return eta + (eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)


def ocean_sigma_z(sigma: Term, depth: Term, depth_c: Term, zlev: Term, eta: Term) -> Term:
    """Return the height of sigma levels that lie over fixed ones. `sigma` is NaN on the fixed levels."""
    return xr.where(sigma.isnull(), zlev, ocean_sigma(sigma, np.minimum(depth, depth_c), eta))


def ocean_double_sigma(sigma: Term, depth: Term, z1: Term, z2: Term, a: Term, href: Term) -> Term:
    """Return the height of two sets of sigma levels, which meet at sigma = 1, at the depth f.

    CF calls its formula a height, but it ends at +depth, so the sign is reversed here.
    """
    variation = (z1 - z2) / 2 * np.tanh(2 * a / (z1 - z2) * (depth - href))
    f = (z1 + z2) / 2 + variation.fillna(0.0)
    return -xr.where(sigma <= 1, sigma * f, f + (sigma - 1) * (depth - f))


def terms_of(function: LevelFunction) -> list[str]:
    """Return the names of the terms that a formula takes."""
    return list(inspect.signature(function).parameters)


@dataclass(frozen=True)
class ParametricFormula:
    """One of CF's parametric vertical coordinates."""

    function: LevelFunction
    #: Whether it gives a height or a pressure.
    role: Role
    #: The terms that have the units of that height or pressure.
    dimensional_terms: tuple[str, ...]
    #: The terms whose sum is the height or pressure at the surface.
    surface_terms: tuple[str, ...]


def _ocean(function: LevelFunction) -> ParametricFormula:
    lengths = ("depth", "depth_c", "eta", "zlev", "z1", "z2", "href")
    return ParametricFormula(function, Role.HEIGHT, dimensional_terms=lengths, surface_terms=("eta",))


HYBRID_PRESSURE = ParametricFormula(
    hybrid_pressure, Role.PRESSURE, dimensional_terms=("ps", "ap", "p0"), surface_terms=("ps",)
)
#: The formulas, by the standard name of the coordinate.
PARAMETRIC = {
    "atmosphere_ln_pressure_coordinate": ParametricFormula(
        ln_pressure, Role.PRESSURE, dimensional_terms=("p0",), surface_terms=("p0",)
    ),
    "atmosphere_sigma_coordinate": ParametricFormula(
        atmosphere_sigma, Role.PRESSURE, dimensional_terms=("ps", "ptop"), surface_terms=("ps",)
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": HYBRID_PRESSURE,
    "hybrid_sigma_pressure": HYBRID_PRESSURE,  # as CDO writes it
    "atmosphere_hybrid_height_coordinate": ParametricFormula(
        hybrid_height, Role.HEIGHT, dimensional_terms=("orog", "a"), surface_terms=("orog",)
    ),
    "atmosphere_sleve_coordinate": ParametricFormula(
        sleve, Role.HEIGHT, dimensional_terms=("zsurf1", "zsurf2", "ztop"), surface_terms=("zsurf1", "zsurf2")
    ),
    "ocean_sigma_coordinate": _ocean(ocean_sigma),
    "ocean_s_coordinate": _ocean(ocean_s),
    "ocean_s_coordinate_g1": _ocean(ocean_s_g1),
    "ocean_s_coordinate_g2": _ocean(ocean_s_g2),
    "ocean_sigma_z_coordinate": _ocean(ocean_sigma_z),
    "ocean_double_sigma_coordinate": _ocean(ocean_double_sigma),
}
