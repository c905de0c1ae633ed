"""Which of the pack's values goes into which signal, by a bench file's tables."""

import math
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cells.support.errors import InputError, located, unknown
from hal.broadcast.native import STATES
from hal.broadcast.report import PackReport
from hal.broadcast.values import CONDITIONS, MEASURED, NAMES, NUMBERS, as_sensors, rule_names
from hal.devices.can_device import DbcOptions
from hal.devices.can_layout import CanLayout, Carrier, Channel, cells_per_signal
from hal.devices.can_map import Table
from hal.devices.can_send_map import SendMap, SentSignal
from hal.devices.can_signal_writer import Sense, Warn, code_count, nearest_count
from hal.devices.sensed import kept_channels

Readings = list[Sequence[float]]  # for each of `Sources.reads`, by channel number
_Read = Callable[[PackReport], Sequence[float]]
_PER_CHANNEL = "cell_voltage", "cell_soc", "cell_balancing", "temperature"


@dataclass(frozen=True)
class Source:
    channel: Channel
    name: str  # of the value; empty for a constant
    place: int  # in the readings
    numbers: Container[int]  # of the channels that are in use
    count: int
    sense: Sense | None  # None if the readings are raw counts already
    is_read: bool = False  # whether it comes from a table that reads the device
    fixed: float | None = None  # a constant's count

    @property
    def is_status(self) -> bool:
        """Whether it tells others what the pack allows."""
        number = NUMBERS.get(self.name)
        return number.is_limit if number else self.name in (*CONDITIONS, "state") and self.name != "balancing"

    @property
    def is_measured(self) -> bool:
        return self.name in MEASURED


class Sources:
    """The tables that read the device overrule [send.signals], so that the same file reads what is sent.

    Attributes:
        by_carrier: The sources of each message, by their signals' names.
        cells: For each of the pack's cells, the number of the device's input that has it.
        sensors: The numbers of the device's temperature inputs that are in use.
    """

    def __init__(self, options: DbcOptions, layout: CanLayout, warn: Warn) -> None:
        self.options, self.layout, self.warn = options, layout, warn
        self.by_carrier: dict[Carrier, dict[str, Source]] = {}
        self.reads: list[_Read] = []
        self.cells, self.sensors = kept_channels(self.options, self.layout.series, self.layout.sensors)
        bundled = SendMap.parse(self.options.bundled.get("send", {})).signals
        for name, settings in self.options.send.signals.items():
            with located(f"send.signals.{name}"):
                table = Table(f"send.signals.{name}", settings, is_sensor=settings.value in MEASURED)
                self._add_entry(table, settings, settings == bundled.get(name))
        for gives, table in self.options.tables().items():
            channels = [channel for channel in self.layout.channels if channel.gives == gives]
            with suppress(InputError):  # the sensors beyond `count`, so that they can be marked as absent
                channels = self.layout.look_up(gives, table, "degC") if gives == "temperature" else channels
            self._add_numbers("cell_voltage" if gives == "voltage" else gives, channels, len(self.sensors), True)

    def read(self, report: PackReport) -> Readings:
        with np.errstate(all="ignore"):  # a reading may be infinite
            return [read(report) for read in self.reads]

    def _add_entry(self, table: Table, settings: SentSignal, is_bundled: bool) -> None:
        name = settings.value
        try:
            channels = self.layout.look_up(str(name), table, NUMBERS[name].unit if name in NUMBERS else "")
        except InputError:
            if not is_bundled:
                raise
            self.warn("bundled", f"The DBC does not have {settings.signal[0]} as the mapping does, so it is left out.")
            return
        if name not in (*_PER_CHANNEL, "none") and name in NAMES and (len(channels) > 1 or settings.index):
            raise InputError(f"{name} takes one signal, and no index.")
        if settings.rule and name not in ("trip", "warning"):
            raise InputError("only a trip or a warning takes the key rule.")
        if settings.codes and name not in (*CONDITIONS, "state"):
            raise InputError(f"only these take the key codes: state, {', '.join(CONDITIONS)}.")
        if name == "none":
            for channel in channels:
                self.by_carrier.get(channel.carrier, {}).pop(channel.signal.name, None)
        elif isinstance(name, str) and name in NUMBERS:
            if settings.index and name == "temperature" and not (settings.count or self.sensors):
                raise InputError("with an index, state how many there are: count = N.")
            sensors = settings.count or (len(self.sensors) if settings.index else channels[0].tap.group_size)
            self._add_numbers(name, channels, sensors, False)
        elif name == "cell_balancing":
            self._add_balancing(channels, settings)
        elif name in NAMES:
            self._add(channels, str(name), _coded(channels[0], settings), range(1))
        else:
            for channel in channels:
                self._add_constant(channel, name)

    def _add_numbers(self, name: str, channels: list[Channel], sensors: int, is_read: bool) -> None:
        value, positive = NUMBERS[name], getattr(channels[0].table.settings, "positive", None)
        if value.direction and not (positive or value.is_limit):
            raise InputError(f"say which way the {name} is positive: positive = 'discharge' or 'charge'.")
        if positive and not value.direction:
            raise InputError(f"{name} has no direction, so leave out positive.")
        sense = value.sense._replace(sign=-1 if positive and positive != value.direction else 1)
        if name not in _PER_CHANNEL:
            self._add(channels, name, lambda report: (float(value.read(report)),), range(1), sense, is_read)
            return
        numbers = self.cells if name != "temperature" else self.sensors if is_read else list(range(sensors))
        places, size = np.array(numbers, int), max(numbers, default=0) + 1

        def read(report: PackReport) -> Sequence[float]:
            given, spread = np.asarray(value.read(report)), np.full(size, math.nan)
            spread[places] = (
                as_sensors(given, len(places)) if name == "temperature" and numbers else given[: len(places)]
            )
            return list(spread.tolist())

        self._add(channels, name, read, numbers, sense, is_read)

    def _add_balancing(self, channels: list[Channel], settings: SentSignal) -> None:
        width = cells_per_signal(channels, self.layout.series, settings.cells_per_signal)
        count = -(-self.layout.series // width)

        def read(report: PackReport) -> Sequence[float]:
            masks = [0] * count
            for cell in np.flatnonzero(report.balancing):
                masks[self.cells[cell] // width] |= 1 << self.cells[cell] % width
            return masks

        self._add(channels, "cell_balancing", read, range(count))

    def _add_constant(self, channel: Channel, constant: float | str) -> None:
        signal = channel.signal
        if isinstance(constant, str):
            if constant not in (labels := [str(label) for label in (signal.choices or {}).values()]):
                raise unknown("value", constant, [*NAMES, *labels], ", or give a number")
            count = code_count(signal, constant)
        else:
            count = nearest_count(signal, constant)
            if abs((sent := count * signal.scale + signal.offset) - constant) > abs(signal.scale) * 0.501:
                self.warn(channel.table.key, f"{signal.name} cannot hold {constant:g}, so it saturates at {sent:g}.")
        self._add(
            [channel._replace(tap=replace(channel.tap, position=0, index=None))],
            "",
            lambda report: (count,),
            range(1),
            fixed=count,
        )

    def _add(
        self,
        channels: list[Channel],
        name: str,
        read: _Read,
        numbers: Sequence[int],
        sense: Sense | None = None,
        is_read: bool = False,
        fixed: float | None = None,
    ) -> None:
        count, used = max(numbers, default=-1) + 1, frozenset(numbers)
        for channel in channels:
            sources, signal = self.by_carrier.setdefault(channel.carrier, {}), channel.signal.name
            if is_read and signal in sources and sources[signal].name != name:
                text = f"{signal} is in [{channel.table.key}], which overrules [send.signals]."
                self.warn(f"{signal} twice", text)
            sources[signal] = Source(channel, name, len(self.reads), used, count, sense, is_read, fixed)
        self.reads.append(read)
        if missing := next(_without_signal(channels, numbers), None) if name in _PER_CHANNEL else None:
            key = channels[0].table.key
            self.warn(f"{key} gap", f"[{key}] has no signal for number {missing}, so that one is not sent.")


def _without_signal(channels: list[Channel], numbers: Sequence[int]) -> Iterator[int]:
    """From 1."""
    tap, positions = channels[0].tap, {channel.tap.position for channel in channels}
    return (number + 1 for number in numbers if (number % tap.group_size if tap.index else number) not in positions)


def _coded(channel: Channel, settings: SentSignal) -> _Read:
    """Reads the state or a condition, as a raw count."""
    name, keys = str(settings.value), STATES if settings.value == "state" else ("false", "true")
    for key in settings.codes:
        if key not in keys:
            raise unknown("key in codes", key, keys)
    for rule in settings.rule:
        if rule not in rule_names():
            raise unknown("rule", rule, rule_names())
    codes = settings.codes or ({} if name == "state" else {"false": 0, "true": 1})
    if len(codes) < len(keys):
        raise InputError(f"give a code for each of these: codes = {{ {', '.join(f'{key} = N' for key in keys)} }}.")
    counts = [(code_count(channel.signal, codes[key]),) for key in keys]
    if name == "state":
        return lambda report: counts[STATES.index(report.state)]
    return lambda report: counts[bool(CONDITIONS[name](report, settings.rule))]
