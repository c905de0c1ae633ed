"""Reads a recorded CAN log through the decoder that a live bus goes through."""

import csv
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from cells.support.arrays import Floats
from cells.support.errors import InputError
from hal.devices.can_device import DbcOptions
from hal.devices.dbc import DbcDecoder
from hal.devices.mapping import Collector
from hal.links.can import Frame, Traffic
from hal.logs.log import Log

Stamped = tuple[float, str, Frame]  # with its time and its bus


def read_can_log(path: Path, decoder: DbcDecoder, options: DbcOptions) -> Log:
    collector, traffic, buses, rows = decoder.collector, Traffic(), set(), []
    window_s = last_s = 0.0

    def close_window() -> None:
        if collector.heard:
            rows.append(np.r_[round(last_s, 6), collector.values])
            collector.take(last_s)

    on_the_bus = (each for each in _frames(path, collector.counts) if options.log_bus in (None, each[1]))
    for time_s, bus, frame in _from_zero(on_the_bus, collector.counts):
        if time_s >= window_s + options.period_s - 1e-6:
            close_window()
            window_s = time_s
        last_s = time_s
        traffic.note(frame)
        collector.counts["frames"] += 1
        if decoder.feed(frame):
            buses.add(bus)
    close_window()

    if "voltage" not in collector.extremes:
        counts = ", ".join(f"{count} {what}" for what, count in collector.counts.items())
        raise InputError(f"no cell voltage decodes ({counts or 'it is empty'}). {traffic} {decoder.wanted}")
    values = np.where(np.isfinite(rows), rows, np.nan)
    voltage_v, temperature_c = np.split(values[:, 2:], [collector.series], axis=1)
    return Log(
        str(path),
        values[:, 0],
        values[:, 1],
        voltage_v,
        temperature_c if collector.sensors else None,
        warnings=tuple(f"{path}: {doubt}." for doubt in _doubts(collector, buses, voltage_v)),
        facts={
            "format": "CAN log",
            "frames": collector.counts["frames"],
            "decoded_current_range_a": [round(value, 6) + 0.0 for value in collector.extremes.get("current", ())],
        },
        parallel=options.parallel,
        refresh_s=options.refresh_s,
    )


def _from_zero(frames: Iterable[Stamped], counts: Counter[str]) -> Iterator[Stamped]:
    """Times that start at zero and never fall."""
    shift_s, last_s = math.nan, 0.0
    for time_s, bus, frame in frames:
        if not time_s + shift_s >= last_s - 1.0:  # by less, a logger has only reordered its frames
            counts.update(["restarts of the clock, taken as no gap"] * (not math.isnan(shift_s)))
            shift_s = last_s - time_s
        last_s = max(last_s, time_s + shift_s)
        yield last_s, bus, frame


def _doubts(collector: Collector, buses: set[str], voltage_v: Floats) -> Iterator[str]:
    yield from (f"{what}: {count}" for what, count in collector.counts.items() if what not in ("frames", "readings"))
    if len(buses) > 1:
        yield f"the mapped IDs are on the buses {', '.join(sorted(buses))}. If those are different devices, set log_bus"
    if unseen := int(np.isnan(voltage_v).all(axis=0).sum()):
        yield f"{unseen} of {collector.series} cells never appear"
    if "current" not in collector.extremes:
        yield "there is no current, so estimates rest on the voltage alone"


def _frames(path: Path, counts: Counter[str]) -> Iterator[Stamped]:
    try:
        with path.open("rb") as file:
            start = file.read(200).removeprefix(b"\xef\xbb\xbf").lstrip()
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}.") from None
    if start.lower().startswith(b"time stamp,id,"):
        return _savvycan_frames(path, counts)
    return _python_can_frames(path, start.startswith(b"("), counts)


def _savvycan_frames(path: Path, counts: Counter[str]) -> Iterator[Stamped]:
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        for row in csv.DictReader((line.lower().replace("\0", "?") for line in file), quoting=csv.QUOTE_NONE):
            try:
                data = [row[f"d{number + 1}"] for number in range(int(row["len"]))]
                if any(len(byte) != 2 for byte in data):  # such as in a last line cut short
                    raise ValueError
                frame = Frame(int(row["id"], 16), bytes.fromhex("".join(data)), row["extended"] == "true")
                yield int(row["time stamp"]) / 1e6, row.get("bus") or "", frame
            except (ValueError, LookupError, TypeError):
                counts["broken lines"] += 1


def _python_can_frames(path: Path, is_candump: bool, counts: Counter[str]) -> Iterator[Stamped]:
    import can

    whole = 0
    try:
        with can.CanutilsLogReader(path) if is_candump else can.LogReader(path) as reader:
            for message in reader:
                whole += 1
                if message.is_error_frame or message.is_remote_frame or not math.isfinite(message.timestamp):
                    continue
                if len(message.data) != message.dlc:  # the reader takes half a byte for a whole one
                    counts["broken lines"] += 1
                    continue
                frame = Frame(message.arbitration_id, bytes(message.data), message.is_extended_id)
                yield message.timestamp, "" if message.channel is None else str(message.channel), frame
    except Exception as error:  # each of its readers fails in its own way
        if is_candump and whole and whole + 1 >= sum(bool(line.strip()) for line in path.read_bytes().splitlines()):
            counts["broken lines"] += 1  # the last one, cut short
            return
        raise InputError(f"after {whole} frames, it cannot be read as a CAN log: {error!s:.120}.") from None
