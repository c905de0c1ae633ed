"""Puts a column into our units: by what the user said, by its heading, or by what its values allow."""

import numpy as np

from cells.support.arrays import Floats
from cells.support.errors import InputError
from hal.logs.formats import PLAIN, Format
from hal.logs.headings import UNITS, ZEROS, Column, factor_of, unit_of
from hal.logs.options import ReadOptions

_HIGHEST_V = 1500.0
_HIGHEST_UNMARKED_A = 300.0


class Scales:
    def __init__(self, options: ReadOptions, maker: Format) -> None:
        self.stated, self._maker = options.units, maker
        self.used: dict[str, str] = {}  # by role, with the reason
        self.assumed: dict[str, str] = {}

    def is_known(self, column: Column) -> bool:
        return column.role in self.stated or bool(column.unit)

    def convert(self, column: Column, values: Floats, evident: str | None = None) -> Floats:
        """`evident` is a unit that another column has shown."""
        role = column.role.removeprefix("cell_")
        factor = 1.0
        if role in self.stated and not column.suffixed:
            unit, why, factor = unit_of(role, self.stated[role]), "as stated", factor_of(self.stated[role])
        elif unit := unit_of(role, column.unit):
            if unit == "mW" and column.heading.isupper():
                raise _unclear(column, role, "may be in mW or in MW")
            why, factor = "by each value's own" if column.suffixed else "by its heading", factor_of(column.unit)
        elif column.unit and role != "temperature":
            raise InputError(
                f"the unit of {column.heading} is not known. State it (--unit {role}=UNIT): {', '.join(UNITS[role])}."
            )
        elif evident:
            unit, why = evident, "by the dates beside it"
        else:
            unit, why = self._by_values(column, role, values[np.isfinite(values)])
        assert unit
        self.used[role] = f"{factor:g} " * (factor != 1) + f"{unit}, {why}"
        if factor * UNITS[role][unit] != 1.0 or unit in ZEROS:
            values = values * (factor * UNITS[role][unit]) + ZEROS.get(unit, 0.0)
        if (
            column.role == "voltage"
            and (highest_v := np.nanmax(values, initial=0)) > _HIGHEST_V
            and np.nanmedian(values) > _HIGHEST_V
        ):
            raise _unclear(column, role, f"reaches {highest_v:g} V")
        return values

    def _by_values(self, column: Column, role: str, values: Floats) -> tuple[str, str]:
        usual, typical = next(iter(UNITS[role])), float(np.median(np.abs(values))) if len(values) else 0.0
        if role == "temperature" and 200 < typical < 400:
            if self._maker is PLAIN and (values == values.round()).all():  # or they are tenths of a degree
                self.assumed[role] = "K"
            return "K", "by its values"
        if role == "voltage" and column.role == "cell_voltage" and typical > 500:
            return "mV", "by its values"
        if role == "time" and (since := _since_an_epoch(values, typical)):
            return since
        if role == "soc_ref" or (role == "voltage" and typical < 500):
            return usual, "by its values"
        if self._maker.name != PLAIN.name:
            return usual, f"as {self._maker.name} writes it"
        if role == "voltage" or (role == "current" and np.abs(values).max(initial=0) > _HIGHEST_UNMARKED_A):
            raise _unclear(column, role, f"has no unit, and reaches {np.abs(values).max():g}")
        if role == "time" and len(values) > 1:
            step, span = float(np.median(np.diff(values))), float(np.ptp(values))
            if step >= 100 or (step < 0.05 and span < 100):
                raise _unclear(column, role, f"has no unit, and moves in steps of {step:.3g}")
        self.assumed[role] = usual
        return usual, "assumed"


def _since_an_epoch(values: Floats, typical: float) -> tuple[str, str] | None:
    for unit in ("s", "ms", "us", "ns"):
        if 1e9 < typical * UNITS["time"][unit] < 4e9 and not (
            unit == "s" and _step(values) >= 100 and _step(values) % 30
        ):
            return unit, "by its values, which are since 1970"
    # A spreadsheet counts days from 1900, and MATLAB from the year 0. Their steps are round in seconds, not in days.
    step_s = 86400 * _step(values)
    if (3.5e4 < typical < 6e4 or 7.3e5 < typical < 7.5e5) and 0.05 < step_s < 4000:
        days = np.diff(values[:1000])
        if not np.allclose(days, days.round(3), rtol=0, atol=1e-7):
            return "d", "by its values, which are a spreadsheet's dates"
    return None


def _step(values: Floats) -> float:
    steps = np.abs(np.diff(values[:10_000]))
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0


def _unclear(column: Column, role: str, what: str) -> InputError:
    return InputError(f"{column.heading} {what}. State its unit (--unit {role}=UNIT): {', '.join(UNITS[role])}.")
