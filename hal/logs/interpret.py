"""Makes a log of a table, and keeps the reason for each choice."""

import re
from typing import Any

import numpy as np

from cells.support.arrays import Floats
from cells.support.errors import InputError
from hal.logs import cell_voltages, clock, gaps, plausibility
from hal.logs.choice import Choice, adds_up
from hal.logs.corrections import corrected
from hal.logs.formats import OWN, PLAIN, identify
from hal.logs.headings import AMBIENT, UNITS, Column, name_and_unit, unit_of
from hal.logs.log import Log
from hal.logs.options import ReadOptions
from hal.logs.records import Sample
from hal.logs.scales import Scales
from hal.logs.sign import settle_sign
from hal.logs.table import Table
from hal.logs.timing import TimedRecords
from hal.logs.words import BY_WORDS, IN_DOUBT, is_another_parts

_MEASURED = ("current", "voltage", "temperature", "soc_ref", "bleed", "mode")
_LIKE_A_TEMPERATURE = r"(?i)temp(?![lt])|°[cf]"
_SURELY_A_CELL = r"(?i)voltage_v_\d+|.*cell.*"


class Interpreter:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self._table, self._options, self._maker = table, options, identify(table)
        self._scales, choice = Scales(options, self._maker), Choice(table.layout.columns, Sample(table))
        columns = [each for role in _MEASURED for each in choice.best(role)]
        if options.profile:
            columns = _with_power(columns, choice.best("power"))
        timed = TimedRecords(table, choice.times(), columns + choice.cells() + choice.counters(), self._scales)
        self._records, self._time_s, self._warnings = timed.records, timed.time_s, timed.warnings
        self._chosen = {"time": [timed.time.heading]}

    def log(self, name: str) -> Log:
        table, records = self._table, self._records
        voltage_v, pack_v = self._voltages()
        current_a, power_w, sign = self._load(voltage_v)
        extras = {"temperature": self._temperatures(), **{role: self._several(role) for role in ("soc_ref", "bleed")}}
        _check_extras(extras, voltage_v.shape[1])
        if {"ewe", "ece"} <= {name_and_unit(each)[0] for each in table.layout.headings} and self._reads(
            "voltage", "ewe"
        ):
            self._warnings.append("its voltage is Ewe. With a reference electrode, the cell's own is Ewe less Ece.")
        self._warnings += plausibility.doubts(self._time_s, current_a, voltage_v)
        if records.untimed:
            self._warnings.append(
                f"the readings at {clock.listed(table.place, records.untimed)} have a word for a time, and go unused."
            )
        if assumed := self._scales.assumed:
            units = " and ".join(f"{role} in {unit}" for role, unit in assumed.items())
            self._warnings.append(f"its headings give no unit, and it is read with {units}. If not, say so (--unit).")
        warnings = tuple(f"{name}: {warning}" for warning in (*table.warnings, *self._warnings))
        temperature_c, soc_ref, bleed_a = extras.values()
        readings = self._time_s, current_a, voltage_v, temperature_c, soc_ref, bleed_a, power_w
        each_cell = voltage_v.shape[1] == 1 or "cell_voltage" in self._chosen  # or they share the pack's voltage
        log = Log(name, *readings, warnings, self._facts(sign), pack_voltage_v=pack_v, measures_each_cell=each_cell)
        if self._options.profile:  # its rows say what to do, not what was seen
            return log
        counters_ah = [
            values * UNITS["counter"][unit_of("counter", each.unit) or "Ah"]
            for each, values in self._filled("counter").items()
        ]
        return corrected(log, counters_ah, lambda rows: clock.listed(table.place, records.lines[rows]))

    def _facts(self, sign: str) -> dict[str, Any]:
        table, records, time_s = self._table, self._records, self._time_s
        return {
            "format": self._maker.name,
            "file": table.container + " and decimal commas" * records.decimal_comma,
            "columns": {role: names[0] if len(names) == 1 else names for role, names in self._chosen.items() if names},
            "units": self._scales.used,
            "sign": sign,
            "gaps": [
                {"line": int(records.lines[row]), "duration_s": time_s[row] - time_s[row - 1]}
                for row in gaps.find(time_s)[:100]
            ],
            **({"left_out": f"{clock.listed(table.place, records.left_out)}: not records"} if records.left_out else {}),
        }

    def _load(self, voltage_v: Floats) -> tuple[Floats, Floats | None, str]:
        """The current and a profile's power, each positive on discharge, and how their sign is known."""
        options, ways = self._options, {each.way: each for each in self._filled("current")}
        if set(ways) == {1, -1}:  # it has a column for each direction
            self._chosen["current"] = [each.heading for each in ways.values()]
            sizes_a = [np.abs(self._scales.convert(ways[way], self._records.columns[ways[way]])) for way in (1, -1)]
            current_a = np.where(np.isnan(sizes_a).all(axis=0), np.nan, np.subtract(*np.nan_to_num(sizes_a)))
            return current_a, None, "by its two columns' headings"
        found_a, power_w = self._single("current"), self._single("power")
        played = next(iter(self._filled(role := "power" if found_a is None else "current")), None)
        if options.profile and played and played.rank >= IN_DOUBT and not played.way:
            self._warnings.append(
                f"{played.heading} is taken for the battery's {role}. To be sure, name it (--column {role}=NAME)."
            )
        if found_a is None and power_w is None:
            if options.profile:
                raise InputError("its current or power column has no numbers in it.")
            self._warnings.append("its current column is empty, so estimates rest on the voltage alone.")
        self._warnings += plausibility.one_way_only(self._chosen.get("current", []), self._table.layout.headings)
        current_a = np.full(len(self._time_s), np.nan) if found_a is None else found_a
        plausibility.require_one_battery(self._time_s, current_a, voltage_v)
        modes = next((values for each, values in self._filled("mode").items() if values.any()), None)
        if modes is None and len(ways) == 1 and 0 not in ways and not (current_a * np.nanmean(current_a) < 0).any():
            modes = np.full(len(current_a), float(*ways))
        whole = np.isfinite(voltage_v).all(axis=1)
        # All the cells answer a current more clearly than one, where they are read together.
        witness_v = (
            voltage_v.mean(axis=1) if whole.mean() > 0.9 else voltage_v[:, np.isfinite(voltage_v).sum(axis=0).argmax()]
        )
        evidence = witness_v, modes, self._maker, options.positive, options.profile
        if power_w is not None and found_a is None:
            power_w, sign, warnings = settle_sign(power_w, *evidence)
        else:
            current_a, sign, warnings = settle_sign(current_a, *evidence)
        self._warnings += warnings
        return current_a, power_w, sign

    def _reads(self, role: str, name: str) -> bool:
        return any(name_and_unit(heading)[0] == name for heading in self._chosen.get(role, ()))

    def _temperatures(self) -> Floats | None:
        """Says so if one seems to have been passed over, or is not the cells'."""
        found = self._filled("temperature")
        # With no unit to show that it is meant, a column of zeros is an input with no probe.
        if (
            self._maker is PLAIN
            and found
            and not any(each.unit or each.named or values.any() for each, values in found.items())
        ):
            self._warnings.append(f"{next(iter(found)).heading} is always 0, and is taken for a probe that is missing.")
            return None
        if (temperature_c := self._several("temperature")) is None:
            layout = self._table.layout
            known = {layout.headings[column.index] for column in layout.columns if column.role == "temperature"}
            passed = [each for each in layout.headings if re.search(_LIKE_A_TEMPERATURE, each) and each not in known]
            for heading in sorted(passed, key=is_another_parts)[:1]:
                self._warnings.append(
                    f"no temperature is read. If {heading} is one, name it (--column temperature=NAME)."
                )
            return None
        if (first := next(iter(found))).rank == AMBIENT:
            self._warnings.append(f"its only temperature is {first.heading}, which is not the cell's own.")
        return plausibility.believed_temperatures(temperature_c, self._chosen["temperature"], self._warnings)

    def _filled(self, role: str) -> dict[Column, Floats]:
        found = {each: values for each, values in self._records.columns.items() if each.role == role}
        return found if any(np.isfinite(values).any() for values in found.values()) else {}

    def _single(self, role: str, like: Floats | None = None) -> Floats | None:
        """Where several could be it, they must agree, or one alone must be `like` these values."""
        found = {
            each: self._scales.convert(each, values)
            for each, values in self._filled(role).items()
            if np.isfinite(values).any()
        }
        if like is not None:
            found = {each: values for each, values in found.items() if adds_up(like, values)} or found
        if not found:
            return None
        (column, values), *others = found.items()
        # Two that are known only by their words may be one reading, filtered in two ways.
        slack = np.nanmax(np.abs(values)) * (1e-3 if column.rank < BY_WORDS or column.number is not None else 0.05)
        for other, rival in others:
            if (np.abs(values - rival) > slack).mean() > 0.05 * (column.rank >= BY_WORDS) or (
                np.isnan(values) != np.isnan(rival)
            ).any():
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
        by_module = min(numbers) >= 1000  # as in `Module 2 cell 3`
        if role != "temperature" and not by_module and (numbers[0] > 1 or np.any(np.diff(numbers) != 1)):
            listed = ", ".join(each.heading for each in columns[:40]) + " and more" * (len(columns) > 40)
            raise InputError(f"the columns {listed} must be numbered 1, 2, 3 and so on.")
        self._chosen[role] = [each.heading for each in columns]
        return np.column_stack([self._scales.convert(each, found[each]) for each in columns])

    def _voltages(self) -> tuple[Floats, Floats | None]:
        """Each cell's, and the pack's if it has a column of its own."""
        numbered, has_whole = self._filled("cell_voltage"), bool(self._filled("voltage"))
        self._require_one_battery(list(numbered))
        sure = not has_whole or all(re.fullmatch(_SURELY_A_CELL, each.heading) for each in numbered)
        cells_v = self._several("cell_voltage") if sure or len(numbered) > 1 else None
        whole_v = self._single("voltage", None if cells_v is None else np.nan_to_num(np.abs(cells_v)))
        if cells_v is not None:
            headings, notes = self._chosen["cell_voltage"], list[str]()
            if self._maker is not OWN:
                cells_v, headings, notes = cell_voltages.of_each_cell(cells_v, headings, whole_v)
            if whole_v is None or adds_up(cells_v, whole_v) is not False:
                self._chosen["cell_voltage"], self._warnings = headings, self._warnings + notes
                if self._options.series not in (None, len(headings)):
                    raise InputError(f"it has the voltages of {len(headings)} cells, not {self._options.series}.")
                return plausibility.believed_voltages(cells_v, self._warnings, self._maker is OWN), whole_v
            names = self._chosen.pop("cell_voltage")
            self._warnings.append(
                f"{names[0]} to {names[-1]} do not add up to its voltage, so they are not taken for its cells."
            )
        if whole_v is None:
            if not self._options.profile:
                raise InputError("its voltage column has no numbers in it.")
            return np.full((len(self._time_s), 1), np.nan), None
        if not self._options.profile:
            whole_v = plausibility.believed_voltages(whole_v[:, None], self._warnings, self._maker is OWN)[:, 0]
        if (series := self._options.series or 1) == 1:
            return whole_v[:, None], None
        self._warnings.append(f"each of its {series} cells is given the mean voltage, so a weak cell cannot be seen.")
        return np.repeat(whole_v[:, None] / series, series, axis=1), whole_v

    def _require_one_battery(self, voltages: list[Column]) -> None:
        """Numbered voltages beside as many numbered currents are those of several batteries, not of cells in series."""
        currents = [each for each in self._table.layout.columns if each.role == "current"]
        numbered = [
            each
            for each in self._table.layout.headings
            if re.search(r"(?i)(curr|amps|\bi)\D*\d|\d\D*(curr|amps)", each)
        ]
        if (
            1 < len(voltages) == len(numbered)
            and not voltages[0].named
            and all(each.heading in numbered for each in currents)
        ):
            raise InputError(
                f"it seems to hold several batteries: {', '.join(numbered[:10])}. Name the current and the voltage of "
                "one (--column current=NAME --column voltage=NAME)."
            )


def _with_power(columns: list[Column], powers: list[Column]) -> list[Column]:
    """A profile's current comes before its power, unless the current is less surely the battery's."""
    currents = [each for each in columns if each.role == "current"]
    if currents and powers and not currents[0].way and currents[0].rank >= max(IN_DOUBT, powers[0].rank + 1):
        columns = [each for each in columns if each not in currents]
    return columns + powers


def _check_extras(extras: dict[str, Floats | None], cells: int) -> None:
    if (soc := extras["soc_ref"]) is not None and np.nanmax(np.abs(soc)) > 1.5:
        raise InputError(
            f"soc_ref reaches {np.nanmax(soc):g}. It must be a fraction, or state its unit (--unit soc_ref=%)."
        )
    for role in ("soc_ref", "bleed"):
        if (values := extras[role]) is not None and values.shape[1] != cells:
            raise InputError(f"there are {values.shape[1]} {role} columns for {cells} cells.")
