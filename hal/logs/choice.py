"""Chooses the columns to read, by their headings' ranks and by a sample of their values."""

import re
from dataclasses import replace
from itertools import groupby

import numpy as np

from cells.support.arrays import Floats
from hal.logs.headings import Column, name_and_unit, unit_of
from hal.logs.records import Sample
from hal.logs.words import BY_SUM_ONLY, BY_WORDS, way_of

_ADDS_UP = 0.05


def adds_up(cells_v: Floats, whole_v: Floats) -> bool | None:
    """Whether the rows' sums are the pack's voltage. None if no row has both."""
    missed = np.abs(cells_v.sum(axis=1) - whole_v) / np.maximum(np.abs(whole_v), 1e-9)
    return bool(np.nanmedian(missed) < _ADDS_UP) if np.isfinite(missed).any() else None


class Choice:
    def __init__(self, columns: list[Column], sample: Sample) -> None:
        self._sample = sample
        self._columns = sorted(map(sample.with_unit, columns), key=lambda each: (each.rank, each.number or 0))

    def times(self) -> list[Column]:
        """The surest first. Of two that give the date, that is the finer."""
        found = [each for each in self._columns if each.role == "time"]
        dated = [each for each in found if each.rank == 2]
        return sorted(found, key=lambda each: (each.rank, -self._sample.distinct(each) if each in dated else 0))

    def best(self, role: str) -> list[Column]:
        """Those of the best rank that holds numbers. If none does, a listed name still counts, to be refused by."""
        found = [each for each in self._columns if each.role == role]
        ranks = [list(group) for _, group in groupby(found, key=lambda each: each.rank)]
        if ranks and (role == "mode" or ranks[0][0].named):
            return ranks[0]
        alike = next((each for each in ranks if any(map(self._has_readings, each))), None)
        alike = alike or [each for each in (ranks or [[]])[0] if each.rank < BY_WORDS]
        if role == "current" and alike and way_of(alike[0].heading):
            return self._both_ways(found) or alike
        return _one_for_each_sensor(alike) if role == "temperature" else alike

    def counters(self) -> list[Column]:
        return [each for each in self._columns if each.role == "counter" and self._has_readings(each)][:8]

    def cells(self) -> list[Column]:
        """Of the families of numbered voltages, the surest that adds up to the pack's, or else the surest of all."""
        families: dict[str, list[Column]] = {}
        for each in self._columns:
            if each.role == "cell_voltage":
                stem = "" if each.rank < BY_WORDS else re.sub(r"\d+", "", each.heading.lower())
                families.setdefault(stem, []).append(each)
        if "" in families:
            return families[""]
        wholes = [self._volts(each) for each in self.best("voltage")]
        for family in (each for each in families.values() if len(each) > 1):
            cells_v = np.nan_to_num(np.abs(np.column_stack([self._volts(each) for each in family])))
            cells_v[cells_v > 60] = 0.0  # an unused input
            if np.median(np.diff(cells_v, axis=1)) > 1:  # each is measured from the pack's negative
                cells_v = np.diff(cells_v, axis=1, prepend=0.0)
            if any(adds_up(cells_v, each) for each in wholes) and 0.5 < np.median(cells_v[:, 0]) < 5.5:
                return [replace(each, rank=BY_WORDS) for each in family]
        return next((each for each in families.values() if each[0].rank < BY_SUM_ONLY), [])

    def _both_ways(self, currents: list[Column]) -> list[Column]:
        """A column for each direction, if each flows at some time and they never flow together."""
        pair = [
            replace(each, way=way)
            for way in (1, -1)
            for each in [each for each in currents if way_of(each.heading) == way][:1]
        ]
        sizes = [np.nan_to_num(np.abs(self._sample.values(each))) for each in pair]
        flowing = [each > 0.05 * each.max(initial=0) for each in sizes]
        apart = len(pair) == 2 and all(each.any() for each in flowing) and np.logical_and(*flowing).mean() < 0.02
        return pair if apart else []

    def _has_readings(self, column: Column) -> bool:
        return bool(np.isfinite(self._sample.values(column)).any())

    def _volts(self, column: Column) -> Floats:
        values = self._sample.values(column)
        typical = float(np.median(np.abs(values[np.isfinite(values)]))) if self._has_readings(column) else 0.0
        unit = unit_of("voltage", column.unit) or ("mV" if typical > 1500 else "V")
        return values / 1000 if unit == "mV" else values


def _one_for_each_sensor(columns: list[Column]) -> list[Column]:
    """A logger may give each in two units."""
    by_name: dict[tuple[str, int], Column] = {}
    for each in sorted(columns, key=lambda each: unit_of("temperature", each.unit) != "degC"):
        name, unit = name_and_unit(each.heading)[0], unit_of("temperature", each.unit)
        if not any(key[0] == name and unit_of("temperature", kept.unit) != unit for key, kept in by_name.items()):
            by_name[name, each.index] = each
    return [each for each in columns if each in by_name.values()]
