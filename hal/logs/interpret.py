"""Makes a log of a table, and keeps the reason for each choice."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from cells.support.arrays import Floats
from cells.support.constants import ZERO_CELSIUS_K
from cells.support.errors import InputError
from hal.logs import clock
from hal.logs.formats import identify
from hal.logs.headings import UNITS, Column, name_and_unit
from hal.logs.log import Log
from hal.logs.options import ReadOptions
from hal.logs.records import Records, read_records
from hal.logs.scales import Scales
from hal.logs.sign import settle_sign
from hal.logs.table import Table

_MEASURED = ("current", "voltage", "cell_voltage", "temperature", "soc_ref", "bleed", "mode")
_LIKE_A_TEMPERATURE = r"(?i)temp(?![lt])|°[cf]"
_SURELY_A_CELL = r"(?i)voltage_v_\d+|.*cell.*"


class Interpreter:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self._table, self._options, self._maker = table, options, identify(table)
        self._scales = Scales(options, self._maker)
        self._chosen: dict[str, list[str]] = {}
        self._warnings: list[str] = []
        roles = _MEASURED + ("power",) * options.profile
        self._records, self._time_s = self._read([each for role in roles for each in table.layout.best(role)])

    def log(self, name: str) -> Log:
        table, records, rows = self._table, self._records, len(self._time_s)
        voltage_v, pack_v = self._voltages()
        current_a, power_w = self._single("current"), self._single("power")
        if current_a is None and power_w is None:
            if self._options.profile:
                raise InputError("its current or power column has no numbers in it.")
            self._warnings.append("its current column is empty, so estimates rest on the voltage alone.")
        current_a = np.full(rows, np.nan) if current_a is None else current_a
        modes = next((values for each, values in records.columns.items() if each.role == "mode" and values.any()), None)
        first_v = voltage_v[:, np.isfinite(voltage_v).sum(axis=0).argmax()]
        stated = self._options.positive, self._options.profile
        if power_w is not None and np.isnan(current_a).all():
            power_w, sign, new_warnings = settle_sign(power_w, first_v, modes, self._maker, *stated)
        else:
            current_a, sign, new_warnings = settle_sign(current_a, first_v, modes, self._maker, *stated)
        extras = {role: self._several(role) for role in ("temperature", "soc_ref", "bleed")}
        _check_extras(extras, voltage_v.shape[1])
        extras["temperature"] = self._believed(extras["temperature"])
        if {"ewe", "ece"} <= {name_and_unit(each)[0] for each in table.layout.headings} and self._reads(
            "voltage", "ewe"
        ):
            self._warnings.append("its voltage is Ewe. With a reference electrode, the cell's own is Ewe less Ece.")
        gaps = clock.gaps(self._time_s)
        facts: dict[str, Any] = {
            "format": self._maker.name,
            "file": table.container + " and decimal commas" * records.decimal_comma,
            "columns": {role: names[0] if len(names) == 1 else names for role, names in self._chosen.items()},
            "units": self._scales.used,
            "sign": sign,
            "gaps": [
                {"line": int(records.lines[row]), "duration_s": self._time_s[row] - self._time_s[row - 1]}
                for row in gaps[:100]
            ],
        }
        if len(gaps):
            self._warnings.append(
                f"there is a gap of up to {np.diff(self._time_s)[gaps - 1].max():.0f} s before "
                f"{clock.listed(table.place, records.lines[gaps])}. The current before it is taken to go on, "
                "but the estimator `default` takes a gap of over ten minutes for a parked pack."
            )
        if records.left_out:
            facts["left_out"] = f"{clock.listed(table.place, records.left_out)}: not records"
        if records.untimed:
            self._warnings.append(
                f"the readings at {clock.listed(table.place, records.untimed)} have a word for a time, and go unused."
            )
        if assumed := self._scales.assumed:
            units = " and ".join(f"{role} in {unit}" for role, unit in assumed.items())
            self._warnings.append(f"its headings give no unit, and it is read with {units}. If not, say so (--unit).")
        warnings = tuple(f"{name}: {warning}" for warning in (*table.warnings, *self._warnings, *new_warnings))
        temperature_c, soc_ref, bleed_a = extras.values()
        readings = self._time_s, current_a, voltage_v, temperature_c, soc_ref, bleed_a, power_w
        return Log(name, *readings, warnings, facts, pack_voltage_v=pack_v)

    def _read(self, columns: list[Column]) -> tuple[Records, Floats]:
        """By the surest time column. A bare "Time" that starts again is the step's, and the dates then serve."""
        first, *others = self._table.layout.all_of("time")
        try:
            return self._read_by(first, columns)
        except clock.RunsBackwards:
            for other in others if first.rank == 1 else ():
                with suppress(InputError):
                    read = self._read_by(other, columns)
                    self._warnings.append(f"{first.heading} starts again, so the time is taken from {other.heading}.")
                    return read
            raise

    def _read_by(self, time: Column, columns: list[Column]) -> tuple[Records, Floats]:
        records = read_records(self._table, time, columns)
        self._chosen["time"], self._scales.used["time"] = [time.heading], records.time_form
        if records.time_form == "numbers":
            time_s = self._scales.convert(
                time, records.time, None if self._scales.is_known(time) else self._unit_by_dates(time, records.time)
            )
        else:
            time_s = clock.past_midnight(records.time) if records.time_form == "h:m:s" and time.rank else records.time
        time_s, new_warnings = clock.mended(time_s, records.lines, self._table.place)
        self._warnings += new_warnings
        if records.time_form == "dates":
            time_s, new_warnings = clock.spread_out(time_s)
            self._warnings += new_warnings
        return records, time_s

    def _unit_by_dates(self, time: Column, values: Floats) -> str | None:
        for other in self._table.layout.all_of("time"):
            if other.rank == 2 and other != time:
                with suppress(InputError):
                    dates = read_records(self._table, other, [])
                    since_1970 = dates.time_form == "numbers" and 9e8 < dates.time[0] < 4e9
                    if (dates.time_form == "dates" or since_1970) and np.ptp(dates.time) >= 10 and np.ptp(values):
                        ratio = np.ptp(dates.time) / np.ptp(values)
                        return next((unit for unit, each in UNITS["time"].items() if 0.7 < ratio / each < 1.4), None)
        return None

    def _reads(self, role: str, name: str) -> bool:
        return any(name_and_unit(heading)[0] == name for heading in self._chosen.get(role, ()))

    def _believed(self, temperature_c: Floats | None) -> Floats | None:
        """Less what a probe that is not plugged in reads. Says so if a temperature seems to have been passed over."""
        if temperature_c is None:
            layout = self._table.layout
            known = {layout.headings[column.index] for column in layout.columns}
            for heading in [
                each for each in layout.headings if re.search(_LIKE_A_TEMPERATURE, each) and each not in known
            ][:1]:
                self._warnings.append(
                    f"no temperature is read. If {heading} is one, name it (--column temperature=NAME)."
                )
            return None
        if not (impossible := temperature_c < -ZERO_CELSIUS_K).any():
            return temperature_c
        self._warnings.append(f"{impossible.sum():,} temperatures lie below absolute zero, and are taken as missing.")
        temperature_c[impossible] = np.nan
        working = np.isfinite(temperature_c).any(axis=0)
        return temperature_c[:, working] if working.any() else None

    def _filled(self, role: str) -> dict[Column, Floats]:
        found = {each: values for each, values in self._records.columns.items() if each.role == role}
        return found if any(np.isfinite(values).any() for values in found.values()) else {}

    def _single(self, role: str) -> Floats | None:
        found = {
            each: self._scales.convert(each, values)
            for each, values in self._filled(role).items()
            if np.isfinite(values).any()
        }
        if not found:
            return None
        (column, values), *others = found.items()
        for other, rival in others:
            if not np.allclose(values, rival, rtol=1e-3, atol=1e-3 * np.nanmax(np.abs(values)), equal_nan=True):
                raise InputError(
                    f"{column.heading} and {other.heading} could each be the {role}. Name one (--column {role}=NAME)."
                )
        self._chosen[role] = [column.heading]
        return values

    def _several(self, role: str) -> Floats | None:
        found = self._filled(role)
        # Beside numbered columns, one with no number is the whole pack's.
        columns = [each for each in found if each.number is not None] or list(found)
        if not columns:
            return None
        numbers = [each.number or 0 for each in columns]
        if role != "temperature" and (numbers[0] > 1 or np.any(np.diff(numbers) != 1)):
            raise InputError(
                f"the columns {', '.join(each.heading for each in columns):.200} must be numbered 1, 2, 3 and so on."
            )
        self._chosen[role] = [each.heading for each in columns]
        return np.column_stack([self._scales.convert(each, found[each]) for each in columns])

    def _voltages(self) -> tuple[Floats, Floats | None]:
        """Each cell's, and the pack's if it has a column of its own."""
        whole_v, numbered = self._single("voltage"), self._filled("cell_voltage")
        sure = whole_v is None or all(re.fullmatch(_SURELY_A_CELL, each.heading) for each in numbered)
        if numbered and (sure or len(numbered) > 1) and (cells_v := self._several("cell_voltage")) is not None:
            if whole_v is None:
                return cells_v, None
            missed = np.abs(cells_v.sum(axis=1) - whole_v) / np.maximum(np.abs(whole_v), 1e-9)
            if not np.isfinite(missed).any() or np.nanmedian(missed) < 0.05:
                return cells_v, whole_v
            names = self._chosen.pop("cell_voltage")
            self._warnings.append(
                f"{names[0]} to {names[-1]} do not add up to its voltage, so they are not taken for its cells."
            )
        if whole_v is None and not self._options.profile:
            raise InputError("its voltage column has no numbers in it.")
        return np.full((len(self._time_s), 1), np.nan) if whole_v is None else whole_v[:, None], None


def _check_extras(extras: dict[str, Floats | None], cells: int) -> None:
    if (soc := extras["soc_ref"]) is not None and np.nanmax(np.abs(soc)) > 1.5:
        raise InputError(
            f"soc_ref reaches {np.nanmax(soc):g}. It must be a fraction, or state its unit (--unit soc_ref=%)."
        )
    for role in ("soc_ref", "bleed"):
        if (values := extras[role]) is not None and values.shape[1] != cells:
            raise InputError(f"there are {values.shape[1]} {role} columns for {cells} cells.")
