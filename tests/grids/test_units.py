"""Reading and converting units as people spell them."""

import pytest

from xdarn import InputError
from xdarn.grids.units import convert, split_quantity, standard_units


@pytest.mark.parametrize(
    ("source", "target", "value", "difference"),
    [
        ("degC", "K", 283.15, 10),
        ("C", "kelvin", 283.15, 10),
        ("°C", "K", 283.15, 10),
        ("degrees Celsius", "K", 283.15, 10),
        ("F", "celsius", -110 / 9, 50 / 9),
        ("mb", "Pa", 1000, 1000),
        ("hectopascals", "Pa", 1000, 1000),
        ("%", "1", 0.1, 0.1),
        ("percent", "(0 - 1)", 0.1, 0.1),
        ("kts", "m s**-1", 18520 / 3600, 18520 / 3600),
        ("centimeter/s", "meter second-1", 0.1, 0.1),
        ("g/kg", "kg kg-1", 0.01, 0.01),
        ("PSU", "1", 10, 10),
        ("psu", "1e-3", 10, 10),
        (None, "K", 10, 10),
        ("widgets", "widgets", 10, 10),
    ],
)
def test_values_take_the_offset_and_differences_do_not(source, target, value, difference):
    assert convert(10, source, target, what="t") == pytest.approx(value, rel=1e-13)
    assert convert(10, source, target, difference=True, what="t") == pytest.approx(difference, rel=1e-13)


@pytest.mark.parametrize(("source", "target"), [("m", "K"), ("widgets", "m"), ("s", "Hz"), ("psu", "%")])
def test_impossible_conversions_are_refused_by_name(source, target):
    with pytest.raises(InputError, match=f"salt.*{source}.*{target}"):
        convert(1, source, target, what="salt")


def test_standard_units_are_known_to_udunits_or_none():
    assert standard_units("deg C") == "degC"
    assert standard_units("psu") == "1e-3"
    for unknown in ("widgets", "", None):
        assert standard_units(unknown) is None


def test_a_quantity_is_split_or_refused():
    assert split_quantity("800km", what="r") == (800, "km")
    assert split_quantity(" 1e3 m ", what="r") == (1e3, "m")
    assert split_quantity(18, what="r") == (18, None)
    for bad in ("far", "1,5 km", "nan", "1 000 km"):
        with pytest.raises(InputError, match="not a number"):
            split_quantity(bad, what="r")
