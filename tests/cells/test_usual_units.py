"""The spellings that are converted without pint mean what they mean to pint."""

import pint
import pytest

from cells.support import units


def test_each_agrees_with_pint_in_every_unit():
    registry = pint.UnitRegistry()
    for given in units._USUAL:
        for unit in units._KINDS:
            try:
                expected = pytest.approx(registry.Quantity(-2.7, given).to(unit).magnitude, rel=1e-15)
            except pint.DimensionalityError:
                expected = None
            assert units.convert(f"-2.7 {given}", unit) == expected, (given, unit)
