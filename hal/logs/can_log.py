"""Reads a recorded CAN log through the decoder that a live bus goes through."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from cells.support.arrays import Floats
from cells.support.errors import InputError
from hal.devices.can_decoder import DbcDecoder
from hal.devices.can_device import DbcOptions
from hal.devices.sensed import kept_channels
from hal.links.can import Traffic
from hal.logs.can.files import BROKEN, CanLogFile
from hal.logs.can.text import Stamped
from hal.logs.log import Log

_REORDERED_S = 1.0  # a time that falls by less is only a logger's reordering of its frames
_LATEST_S = 1e12
_WIDEST_SPREAD_V = 2.0  # between the readings of one pack's cells


def can_log_format(path: Path) -> str | None:
    """The name of the file's format, if its content is a CAN log. Only its start is read."""
    try:
        found = CanLogFile(path).format
    except OSError:
        return None
    return found.name if found else None


def read_can_log(path: Path, name: str, decoder: DbcDecoder, options: DbcOptions) -> Log:
    file = CanLogFile(path)
    reading = _Reading(file, decoder, options)
    if decoder.revised:
        decoder.restart()
        reading = _Reading(file, decoder, options)
    reading.require_voltages()
    collector = decoder.collector
    values = np.where(np.isfinite(reading.rows), reading.rows, np.nan)
    time_s, pack_v, current_a = values[:, :3].T
    voltage_v, temperature_c = np.split(values[:, 3:], [collector.series], axis=1)
    cells, sensors = kept_channels(options, collector.series, collector.sensors)
    if live := [number for number in options.ignore_cells if np.isfinite(voltage_v[:, number - 1]).any()]:
        raise InputError(f"input {live[0]} is in `ignore_cells`, but reads as a cell. Take it out of that list.")
    unseen_cells = int(np.isnan(voltage_v[:, cells]).all(axis=0).sum())
    return Log(
        name,
        time_s,
        current_a,
        voltage_v[:, cells],
        temperature_c[:, sensors] if sensors else None,
        warnings=tuple(f"{name}: {doubt}." for doubt in reading.doubts(unseen_cells)),
        facts={
            "format": "CAN log",
            "log_format": file.format and file.format.name,
            "frames": collector.counts["frames"],
            "decoded_current_range_a": [round(value, 6) + 0.0 for value in collector.extremes.get("current", ())],
        },
        parallel=options.parallel,
        refresh_s=options.refresh_s,
        pack_voltage_v=pack_v if np.isfinite(pack_v).any() else None,
        measures_each_cell=decoder.layout.measures_each_cell,
    )


class _Reading:
    """One pass through a log. Each of its `rows` has the time, the pack's voltage and the collector's values."""

    def __init__(self, file: CanLogFile, decoder: DbcDecoder, options: DbcOptions) -> None:
        self._file, self._decoder, self._log_bus = file, decoder, options.log_bus
        self._traffic, self._buses, self._mapped_buses = Traffic(), set[str](), set[str]()
        self.rows: list[Floats] = []
        counts, window_s, last_s = decoder.collector.counts, 0.0, 0.0
        frames = filter(self._is_on_the_bus, file.frames(counts, options.log_frames_per_s))
        for time_s, bus, frame in _from_zero(_without_stray_times(frames, counts), counts):
            if time_s >= window_s + options.period_s - 1e-6:
                self._close_window(last_s)
                window_s = time_s
            last_s = time_s
            self._traffic.note(frame)
            counts["frames"] += 1
            if decoder.feed(frame, time_s):
                self._mapped_buses.add(bus)
        self._close_window(last_s)

    def _is_on_the_bus(self, stamped: Stamped) -> bool:
        self._buses.add(stamped.bus)
        return self._log_bus in (None, stamped.bus)

    def _close_window(self, time_s: float) -> None:
        decoder = self._decoder
        if decoder.collector.heard or math.isfinite(decoder.pack_v):
            self.rows.append(np.concatenate(([round(time_s, 6), decoder.pack_v], decoder.collector.values)))
            decoder.collector.take(time_s)
            decoder.pack_v = math.nan

    def require_voltages(self) -> None:
        """Raise an InputError that says why, unless there are cell voltages to believe."""
        decoder, collector = self._decoder, self._decoder.collector
        if span_v := collector.extremes.get("voltage"):
            if decoder.layout.mix_ups and span_v[1] - span_v[0] > _WIDEST_SPREAD_V:
                raise InputError(f"the cells read {span_v[0]:g} to {span_v[1]:g} V, and {decoder.layout.mix_ups[0]}.")
            return
        if self._buses and self._log_bus not in (None, *self._buses):
            buses = ", ".join(map(repr, sorted(self._buses)[:12]))
            raise InputError(f"it has no bus {self._log_bus!r}. Leave out log_bus, or choose from {buses}.")
        if causes := [*decoder.rejections(), *decoder.layout.mix_ups]:
            raise InputError(f"no cell voltage decodes, and {'. Also, '.join(causes)}.")
        skipped = "; ".join(self._skipped())
        if not collector.counts["frames"]:
            raise InputError(f"it holds no data frame that can be read{f' ({skipped})' * bool(skipped)}.")
        raise InputError(f"no cell voltage decodes{f' ({skipped})' * bool(skipped)}. {self._traffic} {decoder.wanted}")

    def doubts(self, unseen_cells: int) -> Iterator[str]:
        collector = self._decoder.collector
        yield from self._decoder.warnings()
        yield from self._skipped()
        yield from self._decoder.rejections()
        if len(self._mapped_buses) > 1:
            buses = ", ".join(sorted(self._mapped_buses)[:12])
            yield f"the mapped IDs are on the buses {buses}. If those are different devices, set log_bus"
        if unseen_cells:
            yield f"{unseen_cells} of {collector.series} cells never appear"
        if "current" not in collector.extremes:
            yield "there is no current, so estimates rest on the voltage alone"

    def _skipped(self) -> Iterator[str]:
        for what, count in self._decoder.collector.counts.items():
            if what not in ("frames", "readings"):
                yield f"{what}: {count}" + f", from line {self._file.first_broken_line}" * (what == BROKEN)


def _without_stray_times(frames: Iterable[Stamped], counts: Counter[str]) -> Iterator[Stamped]:
    """Leaves out a frame whose time is far from between its neighbours', which would be a gap and a restart."""
    before_s, held = math.nan, None
    for after in frames:
        if not abs(after.time_s) < _LATEST_S:
            counts["frames with a stray time"] += 1
            continue
        if held:
            low_s, high_s = before_s - _REORDERED_S, after.time_s + _REORDERED_S
            if low_s <= after.time_s and not low_s <= held.time_s <= high_s:
                counts["frames with a stray time"] += 1
            else:
                before_s = held.time_s
                yield held
        held = after
    if held:
        yield held


def _from_zero(frames: Iterable[Stamped], counts: Counter[str]) -> Iterator[Stamped]:
    """Times that start at zero and never fall."""
    shift_s, last_s = math.nan, 0.0
    for time_s, bus, frame in frames:
        if not time_s + shift_s >= last_s - _REORDERED_S:
            counts.update(["restarts of the clock, taken as no gap"] * (not math.isnan(shift_s)))
            shift_s = last_s - time_s
        last_s = max(last_s, time_s + shift_s)
        yield Stamped(last_s, bus, frame)
