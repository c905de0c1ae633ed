"""Reads a table's records by the column that gives their time, in seconds that never fall."""

import re
from contextlib import suppress

import numpy as np

from cells.support.arrays import Floats
from cells.support.errors import InputError
from hal.logs import clock
from hal.logs.headings import UNITS, Column, unit_of
from hal.logs.records import Records, read_records
from hal.logs.scales import Scales
from hal.logs.table import Table


class TimedRecords:
    """`times` are the columns that may give the time, the surest first. `time` is the one that does."""

    def __init__(self, table: Table, times: list[Column], columns: list[Column], scales: Scales) -> None:
        self._table, self._times, self._columns, self._scales = table, times, columns, scales
        first, *others = times
        try:
            self._read_by(first, joining=first.rank != 1)
        except clock.RunsBackwards:
            # A bare "Time" that starts again is the step's, and the dates then serve.
            for other in others if first.rank == 1 else ():
                with suppress(InputError):
                    self._read_by(other, joining=False)
                    self.warnings.append(f"{first.heading} starts again, so the time is taken from {other.heading}.")
                    return
            self._read_by(first, joining=True)

    def _read_by(self, time: Column, joining: bool) -> None:
        records, place = read_records(self._table, time, self._columns), self._table.place
        self.warnings: list[str] = []
        if clock.is_newest_first(records.time):
            records = records.reversed()
            self.warnings.append("its newest row comes first, so it is read from the end.")
        self._scales.used["time"] = records.time_form
        time_s = self._seconds(time, records)
        if joining and records.time_form != "dates" and (np.diff(time_s) < 0).any() and not _overlaps(records):
            time_s = self._noted(clock.joined(time_s, records.lines, place, self._dated_s(time, records)))
        time_s = self._noted(clock.mended(time_s, records.lines, place))
        if records.time_form in ("dates", "h:m"):
            time_s = self._noted(clock.spread_out(time_s))
        self.time, self.records, self.time_s = time, records, time_s

    def _seconds(self, time: Column, records: Records) -> Floats:
        if records.time_form == "numbers":
            evident = None if self._scales.is_known(time) else self._unit_by_dates(time, records)
            time_s = self._scales.convert(time, records.time, evident)
            return (time_s - time_s[0]).round(3) if "spreadsheet" in self._scales.used["time"] else time_s
        if records.time_form == "dates":
            return self._noted(clock.past_summer_time(records.time - records.time[0]))
        if records.time_form == "h:m" and self._is_minutes_and_seconds(time, records.time):
            self._scales.used["time"] = "m:s"
            return clock.past_midnight(records.time * 24 / 60) / 24
        return clock.past_midnight(records.time) if time.rank else records.time

    def _is_minutes_and_seconds(self, time: Column, as_hours_s: Floats) -> bool:
        """For times such as 03:05."""
        stated = unit_of("time", self._scales.stated.get("time") or time.unit)
        if stated or re.search(r"(?i)h:m|m:s", time.heading):
            return stated in ("min", "s") or bool(re.search(r"(?i)(?<![h:m])m+:s", time.heading))
        if ((as_hours_s[:-1] > 58 * 3600) & (as_hours_s[1:] < 3600)).any():  # the first field turns over at 60
            return True
        self.warnings.append(
            f"{time.heading} is read as hours:minutes. If it is minutes:seconds, say so (--unit time=min)."
        )
        return False

    def _noted(self, found: tuple[Floats, list[str]]) -> Floats:
        self.warnings += found[1]
        return found[0]

    def _dated_s(self, time: Column, records: Records) -> Floats | None:
        """Each record's time by another column that gives the date, if there is one."""
        for other in self._times:
            if other.rank == 2 and other != time:
                with suppress(InputError):
                    dates = read_records(self._table, other, [])
                    if dates.time_form == "dates" or (dates.time_form == "numbers" and 9e8 < dates.time[0] < 4e9):
                        return np.asarray(np.interp(records.lines, dates.lines, dates.time))
        return None

    def _unit_by_dates(self, time: Column, records: Records) -> str | None:
        dated_s = self._dated_s(time, records)
        if dated_s is None or np.ptp(dated_s) < 10 or not np.ptp(records.time):
            return None
        ratio = np.ptp(dated_s) / np.ptp(records.time)
        return next((unit for unit, each in UNITS["time"].items() if 0.7 < ratio / each < 1.4), None)


def _overlaps(records: Records) -> bool:
    """Whether the rows after a step back repeat earlier ones, as where two exports of one recording are joined."""
    rows = np.nan_to_num(np.column_stack([records.time, *records.columns.values()]))
    for back in 1 + np.flatnonzero(np.diff(records.time) < 0)[:20]:
        again = rows[back : back + 500]
        again = again[again[:, 0] <= rows[back - 1, 0]]
        earlier = {tuple(row) for row in rows[:back][np.isin(rows[:back, 0], again[:, 0])]}
        if len(again) > 4 and all(tuple(row) in earlier for row in again):
            return True
    return False
