"""A DSP bench's own terms: ADC counts and a tick counter, and how they become volts, amps and seconds."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cells.support.arrays import Flags, Floats, Ints
from hal.bench import BenchInfo
from hal.kernels.adc import calibrate
from hal.messages import Sample

# Bits of RawSample.flags.
CONTACTOR_CLOSED, LIMITED, WATCHDOG_TRIPPED = 1, 2, 4

_NOTES = {
    LIMITED: "the supply or load is at its own limit, and gives less than was asked",
    WATCHDOG_TRIPPED: "the bench's watchdog stopped the current",
}


class RawSample(NamedTuple):
    time_us: int
    counts: Ints  # the current, each voltage, then each temperature; negative for no reading
    flags: int
    bleeding: Flags


@dataclass(frozen=True)
class Hello:
    """What a DSP bench says of itself. A channel's value is `count * scale + offset`, for counts inside 0..`top`."""

    series: int
    parallel: int
    sensors: int
    period_us: int
    watchdog_ms: int
    bleed_ohm: float  # 0 without balancing
    scale: Floats
    offset: Floats
    top: Ints

    def info(self, name: str, real: bool) -> BenchInfo:
        return BenchInfo(
            name,
            self.series,
            self.parallel,
            self.sensors,
            period_s=self.period_us / 1e6,
            real=real,
            paced=real,
            watchdog=self.watchdog_ms > 0,
            contactor=True,
            balancing=self.bleed_ohm > 0,
        )


class Calibration:
    """Turns raw samples into samples."""

    def __init__(self, hello: Hello) -> None:
        self._hello = hello
        self._told = 0  # the flags that have had their note
        self._no_bleed_a = np.zeros(hello.series)
        self._bleed_a = self._no_bleed_a

    def sample(self, raw: RawSample) -> Sample:
        hello = self._hello
        values = np.empty(len(raw.counts))
        calibrate(raw.counts, hello.scale, hello.offset, hello.top, values)
        voltage_v = values[1 : 1 + hello.series]
        notes: tuple[str, ...] = ()
        if new := raw.flags & ~self._told:
            notes = tuple(text for flag, text in _NOTES.items() if new & flag)
        self._told = raw.flags | self._told & LIMITED  # a drive cycle may touch a limit hundreds of times
        return Sample(
            raw.time_us / 1e6,
            values.item(0),
            voltage_v,
            values[1 + hello.series :],
            self._bleed(raw.bleeding, voltage_v),
            bool(raw.flags & CONTACTOR_CLOSED),
            notes,
        )

    def no_readings(self, time_us: int) -> Sample:
        """For a tick of a simulation from which nothing has come."""
        hello = self._hello
        return Sample(time_us / 1e6, math.nan, np.full(hello.series, math.nan), np.full(hello.sensors, math.nan))

    def _bleed(self, bleeding: Flags, voltage_v: Floats) -> Floats:
        if not (self._hello.bleed_ohm and 1 in bleeding.tobytes()):  # on a short array, far quicker than any()
            return self._no_bleed_a
        # A resistor goes on bleeding while its cell's reading is missing.
        self._bleed_a = np.where(np.isfinite(voltage_v), voltage_v / self._hello.bleed_ohm, self._bleed_a)
        return self._bleed_a * bleeding
