"""A pack as a board sees it: through its cell inputs and its few probes, behind its two switches."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from cells import Cell
from cells.support.errors import InputError
from hal.bench import BenchInfo
from hal.broadcast.report import PackReport
from hal.devices.boards import BoardOptions, Switches

_MOST_PROBES = 4
_CLEAR_C_RATE = 0.02  # a current beyond this is not the sensor's noise


class BoardState:
    """Shared by the protocols that one board speaks.

    Attributes:
        report: The latest, once `update` has been called.
        limits: What a board's owner would have set for this pack, by the names of the boards' fields.
        inputs: The board's cell inputs, with the unused ones.
        wired: The index of each cell's input.
        enabled: What a client has left of the `charge` and `discharge` switches.
        trip_counts: How often each protection has tripped.
    """

    report: PackReport

    def __init__(self, options: BoardOptions, pack: BenchInfo, cell: Cell) -> None:
        self.pack, self.cell, self._unused_sockets = pack, cell, set(options.ignore_sensors)
        self.capacity_ah = cell.capacity_ah * pack.parallel
        self.limits, self.nominal_v = _limits(pack, cell), float(cell.ocv_v(0.5))
        unused = set(options.ignore_cells)
        self.inputs = pack.series + len(unused)
        if options.series not in (None, pack.series, self.inputs):
            raise InputError(f"the board's file says series = {options.series}, but the pack has {pack.series} cells.")
        if max(unused, default=0) > self.inputs:
            raise InputError(
                f"ignore_cells names input {max(unused)}, but a board with this pack has {self.inputs}. "
                f"Set series = {max(unused) - len(unused)} or more."
            )
        self.wired = [index for index in range(self.inputs) if index + 1 not in unused]
        self.enabled, self.trip_counts = {"charge": True, "discharge": True}, Counter[str]()
        self._commanded, self._blocking, self._trips = False, set[str](), set[str]()

    def update(self, report: PackReport) -> None:
        arrays = {name: getattr(report, name).copy() for name in ("cell_voltage_v", "temperature_c", "balancing")}
        self.report = replace(report, **arrays)  # it is read later, in another thread
        self.trip_counts.update(set(report.trips) - self._trips)
        self._trips = set(report.trips)
        way = "discharge" if report.current_a > 0 else "charge"
        if abs(report.current_a) > _CLEAR_C_RATE * self.capacity_ah and not self.enabled[way]:
            self._blocking.add(way)

    def switch(self, way: str, on: bool) -> None:
        self.enabled[way], self._commanded = on, True
        if on:
            self._blocking.discard(way)

    @property
    def close_contactor(self) -> bool | None:
        """One contactor stands for both switches. One that is off opens it as soon as current flows its way."""
        return any(self.enabled.values()) and not self._blocking if self._commanded else None

    @property
    def switches(self) -> Switches:
        report = self.report
        return Switches(
            bool(report.contactor_closed and report.charge_limit_a > 0 and self.enabled["charge"]),
            bool(report.contactor_closed and report.discharge_limit_a > 0 and self.enabled["discharge"]),
        )

    @property
    def soc(self) -> float:
        return math.nan if math.isnan(self.report.soc) else min(max(float(self.report.soc), 0.0), 1.0)

    @property
    def full_ah(self) -> float:
        return float(self.report.capacity * self.report.capacity_ah)

    @property
    def inputs_v(self) -> list[float]:
        readings = dict(zip(self.wired, self.report.cell_voltage_v.tolist(), strict=True))
        return [readings.get(index, 0.0) for index in range(self.inputs)]

    @property
    def balancing_bits(self) -> int:
        return sum(1 << index for index, bleeds in zip(self.wired, self.report.balancing, strict=True) if bleeds)

    def sockets(self, least: int, most: int) -> int:
        """How many temperatures a board reports, if it can report from `least` to `most`."""
        unused = self._unused_sockets
        if max(unused, default=0) > most:
            raise InputError(f"ignore_sensors names number {max(unused)}, but the board has up to {most} temperatures.")
        return min(max(least, min(self.pack.sensors, _MOST_PROBES) + len(unused), *unused), most)

    def used_sockets(self, sockets: int) -> list[int]:
        return [index for index in range(sockets) if index + 1 not in self._unused_sockets]

    def sockets_c(self, sockets: int) -> list[float]:
        """An empty socket reads as cold as can be, like an open thermistor."""
        used = self.used_sockets(sockets)
        readings = dict(zip(used, _probes_c(self.report.temperature_c.tolist(), len(used)), strict=True))
        return [readings.get(index, -math.inf) for index in range(sockets)]


def _limits(pack: BenchInfo, cell: Cell) -> dict[str, float]:
    limits = cell.limits
    coldest_c, hottest_c = limits.min_charge_temperature_c, limits.max_charge_temperature_c
    return {
        "cell_high_v": limits.max_voltage_v,
        "cell_low_v": limits.min_voltage_v,
        "pack_high_v": limits.max_voltage_v * pack.series,
        "pack_low_v": limits.min_voltage_v * pack.series,
        "most_charge_a": limits.max_charge_a * pack.parallel,
        "most_discharge_a": limits.max_discharge_a * pack.parallel,
        "charge_hot_c": limits.max_temperature_c if hottest_c is None else hottest_c,
        "charge_cold_c": limits.min_temperature_c if coldest_c is None else coldest_c,
        "discharge_hot_c": limits.max_temperature_c,
        "discharge_cold_c": limits.min_temperature_c,
    }


def extremes(values: Sequence[float], among: Sequence[int]) -> tuple[int, int]:
    """The indices of the highest and the lowest. One that is unknown counts as the lowest, so that it shows."""
    ranked = sorted(among or [0], key=lambda index: -math.inf if math.isnan(values[index]) else values[index])
    return ranked[-1], ranked[0]


def _probes_c(sensors_c: Sequence[float], probes: int) -> list[float]:
    """With too few probes: the coldest, the hottest, and then sensors that are spread along the pack."""
    known = [each for each in sensors_c if not math.isnan(each)]
    if not known:
        return [math.nan] * probes
    if probes >= len(sensors_c):
        return [sensors_c[index % len(sensors_c)] for index in range(probes)]
    if probes < 2:
        return [max(known)] * probes
    chosen = [min(known), max(known), *(sensors_c[k * len(sensors_c) // (probes - 1)] for k in range(1, probes - 1))]
    if len(known) < len(sensors_c):  # a failed sensor must show too, but never in place of the hottest
        chosen[-1 if probes > 2 else 0] = math.nan
    return chosen
