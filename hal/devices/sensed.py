"""A bench made of someone else's sensors, with a SCPI supply and load beside them if it is to be driven."""

import math
import time
from abc import ABC, abstractmethod
from collections import Counter
from contextlib import ExitStack
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from cells import Cell
from cells.support.errors import InputError
from cells.support.settings import Seconds
from hal.bench import Bench, BenchError, BenchInfo, BenchOptions
from hal.devices.mapping import SURPLUS, Collector, as_list
from hal.messages import Command, Sample
from hal.scpi.actuator import Actuator
from hal.scpi.instrument import InstrumentOptions


class Source(ABC):
    """Decodes a device's readings into its collector."""

    name: str
    collector: Collector
    measures_current: bool
    reports_soc = False
    measures_each_cell = True

    @property
    def found(self) -> dict[str, object]:
        """The keys that it has found out for itself. A lost link is opened with them, to get the same device."""
        return {}

    @abstractmethod
    def gather(self, until_s: float) -> float | None:
        """Collect one sample's readings, by `time.monotonic() == until_s`. Returns the device's own time, if any."""

    def annotate(self, sample: Sample) -> None:  # noqa: B027
        """Add what the device says beside its readings."""

    @abstractmethod
    def discard(self) -> None:
        """Drop what has arrived and not been read."""

    @abstractmethod
    def seen(self) -> str:
        """What has arrived, for a user whose device does not decode."""

    @abstractmethod
    def close(self) -> None: ...


_Channels = Annotated[tuple[Annotated[int, Field(ge=1, strict=True)], ...], BeforeValidator(as_list)]


class SensedOptions(BenchOptions):
    ignore_cells: _Channels = ()  # unused inputs, by the device's numbers from 1
    ignore_sensors: _Channels = ()
    period_s: Seconds = Field(default=1.0, ge=0.005, le=600)
    refresh_s: Seconds = Field(default=0.0, ge=0)  # how long the slowest channel takes to come round
    timeout_s: Seconds | None = Field(default=None, gt=0)
    supply: InstrumentOptions | None = None
    load: InstrumentOptions | None = None
    accept_no_watchdog: bool = False
    watchdog_s: Seconds | None = Field(default=None, gt=0, le=3600)  # from the last command until the outputs are off


def kept_channels(options: SensedOptions, series: int, sensors: int) -> tuple[list[int], list[int]]:
    """Of a device with so many voltages and temperatures: the indices of those that are not to be ignored."""
    kept = []
    for key, count, what in (("ignore_cells", series, "cell voltages"), ("ignore_sensors", sensors, "temperatures")):
        ignored = set(getattr(options, key))
        if max(ignored, default=0) > count:
            raise InputError(f"{key} names number {max(ignored)}, but the device has {count} {what}, counted from 1.")
        kept.append([index for index in range(count) if index + 1 not in ignored])
    if not kept[0]:
        raise InputError("ignore_cells leaves no cell. List only the inputs that have none.")
    return kept[0], kept[1]


class SensedBench(Bench):
    always_real = True

    @classmethod
    def from_options(cls, options: Any, cell: Cell | None) -> Bench:
        return cls(options, cell)

    def __init__(self, options: SensedOptions, cell: Cell | None) -> None:
        self._actuator: Actuator | None = None
        self._pack_ah = cell.capacity_ah * (options.parallel or 1) if cell else math.nan
        self._timeout_s = options.timeout_s or max(3.0, 3 * options.period_s)
        with ExitStack() as opened:
            if options.supply or options.load:
                watchdog_s, parallel = options.watchdog_s or max(3.0, 3 * options.period_s), options.parallel or 1
                self._actuator = Actuator(options.supply, options.load, options.folder, cell, parallel, watchdog_s)
                opened.callback(self._actuator.close)
            self._source = source = self._open_source(options)
            opened.callback(source.close)
            self._cells, self._sensors = kept_channels(options, source.collector.series, source.collector.sensors)
            if options.series not in (None, source.collector.series, len(self._cells)):
                raise InputError(f"{source.name} has {len(self._cells)} cells, not {options.series}.")
            self._opened = opened.pop_all()
        info = BenchInfo(
            source.name,
            len(self._cells),
            options.parallel or 1,
            len(self._sensors),
            options.period_s,
            options.refresh_s,
            actuator=self._actuator is not None,
            charges=options.supply is not None,
            discharges=options.load is not None,
            measures_current=source.measures_current or self._actuator is not None,
            confirms_commands=True,
            sign_in_doubt=source.measures_current,
            reports_soc=source.reports_soc,
            measures_each_cell=source.measures_each_cell,
        )
        super().__init__(info, options.model_copy(update=source.found))
        self._start_s: float | None = None
        self._due_s = self._heard_s = self._last_time_s = 0.0
        self._device_shift_s: float | None = None
        self._surplus_count, self._unwatched_until_s = 0, -math.inf

    @abstractmethod
    def _open_source(self, options: Any) -> Source: ...

    def health(self) -> Counter[str]:
        return self._source.collector.counts

    def require_drivable(self) -> None:
        if self._actuator is None:
            raise InputError(
                f"{self.info.name} only measures. To drive it, add a [supply] or [load] to its bench file."
            )
        if not self.options.accept_no_watchdog:
            raise InputError(
                "a SCPI rig has no watchdog of its own and no contactor. A second process switches it off if this one "
                "fails, but the output stays on if the link or the computer fails, or both processes are killed. "
                "To drive it all the same, write accept_no_watchdog = true in its bench file."
            )
        super().require_drivable()

    def _read(self) -> Sample:
        source, period_s = self._source, self.info.period_s
        if self._start_s is None:
            source.discard()
            self._start_s = self._due_s = time.monotonic()
            self._heard_s = self._start_s + 2.0  # opening a port may reset the board
        elif time.monotonic() > self._due_s + max(period_s, 1.0):
            source.discard()  # after a stall, what has piled up is too old to act on
            source.collector.counts["overruns"] += 1
        self._due_s = max(self._due_s + period_s, time.monotonic() + period_s / 2)
        device_s = source.gather(self._due_s)
        now_s = time.monotonic()
        self._due_s = min(self._due_s, now_s)  # a source that sets its own pace returns early
        if source.collector.heard:
            self._heard_s = now_s
            source.collector.counts["samples"] += 1
        elif now_s - self._heard_s > self._timeout_s:
            seen = "" if self.health()["samples"] else source.seen()
            raise BenchError(f"nothing from {source.name} has decoded for {self._timeout_s:g} s. {seen}".strip())
        sample = source.collector.take(self._stamp(now_s - self._start_s, device_s))
        source.annotate(sample)
        self._flag_unwatched_cells(sample)
        sample.voltage_v, sample.temperature_c = sample.voltage_v[self._cells], sample.temperature_c[self._sensors]
        if self._actuator:
            self._actuator.complete(sample, measure_current=not source.measures_current)
        return sample

    def _flag_unwatched_cells(self, sample: Sample) -> None:
        """The flag outlasts the time that a further cell takes to come round again."""
        info, note = self.info, ""
        if (count := self.health()[SURPLUS]) > self._surplus_count:
            self._surplus_count = count
            note = f"there are cell voltages beyond the {info.series} that are watched. Check `series`."
        for number in self.options.ignore_cells:
            if math.isfinite(voltage_v := sample.voltage_v[number - 1]):  # an unused input reads no cell's voltage
                note = (
                    f"input {number} is in `ignore_cells`, but reads {voltage_v:.3f} V. "
                    "A cell there would be unprotected, so take it out of that list."
                )
        if note:
            sample.notes += (note,) * (sample.time_s > self._unwatched_until_s)
            self._unwatched_until_s = sample.time_s + max(10.0, info.stale_after_s)
        sample.unwatched_cells = sample.time_s <= self._unwatched_until_s

    def _stamp(self, host_s: float, device_s: float | None) -> float:
        """The device's own time where it gives one that keeps pace with ours, since it has no USB jitter in it."""
        if device_s is not None:
            gain_s = math.inf if self._device_shift_s is None else device_s + self._device_shift_s - host_s
            if self._device_shift_s is None or abs(gain_s) > 0.5:  # or a wrong time could hold protection's clock still
                self.health().update(["clock jumps"] * math.isfinite(gain_s))
                self._device_shift_s = host_s - device_s
            else:  # a board's oscillator may be 0.5 % off
                self._device_shift_s -= min(self.info.period_s / 30, 1.0) * gain_s
            host_s = device_s + self._device_shift_s
        self._last_time_s = max(self._last_time_s, host_s)
        return self._last_time_s

    def _write(self, command: Command) -> None:
        if self._actuator is None:
            raise InputError(f"{self.info.name} takes no commands.")
        self._actuator.apply(command)

    def _close(self) -> None:
        self._opened.close()
