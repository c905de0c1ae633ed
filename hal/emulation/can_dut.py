"""Decodes what the device under test (DUT) says on CAN, by a bench file's [dut] table."""

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from cells.support.errors import InputError, located
from hal.broadcast.mapping import SendMapping
from hal.devices.can_bits import Multiplexers, as_bits, is_selected, raw_value
from hal.devices.can_layout import Carrier, Channel, cells_per_signal
from hal.devices.can_map import SignalMap, Table
from hal.devices.can_send_map import BalancingMap, Codes, ContactorMap, FlagMap
from hal.devices.can_signal import NOT_AVAILABLE, SignalReader
from hal.devices.can_signal_writer import code_count
from hal.devices.dbc import Signal
from hal.devices.mapping import conversion
from hal.emulation.emulator import DutSignals, DutStatus
from hal.links.can import Frame, id_text
from hal.messages import Mode, Setpoint

_CYCLES_TO_WAIT, _LEAST_TIMEOUT_S = 3, 1.0
_Take = Callable[[float, Mapping[str, float]], None]  # of a signal's raw count, and of its index and flags by name


@dataclass
class _Watched:
    key: str
    channel: Channel
    take: _Take
    timeout_s: float
    heard_s: float = -math.inf


class DutDecoder:
    """One thread may `feed` it while another asks for its `status`."""

    def __init__(self, mapping: SendMapping) -> None:
        self._mapping, self._keys, self._lock = mapping, mapping.options.dut, threading.Lock()
        self._watched: list[_Watched] = []
        self._numbers = {"demand": math.nan, "soc": math.nan}
        self._mode, self._close = Mode.CURRENT, False
        self._bleeding = np.zeros(mapping.layout.series, bool)
        self._flags: dict[str, bool] = {}
        self._risen = set[str]()
        keys = self._keys
        if keys.demand:
            self._add_demand(keys.demand)
        if keys.soc:
            self._add_number("soc", keys.soc, "%")
        if keys.contactor:
            self._add_contactor(keys.contactor)
        if keys.balancing:
            self._add_balancing(keys.balancing)
        for name, flag in keys.flags.items():
            self._add_flag(name, flag)
        mapped = bool(keys.demand), bool(keys.contactor), bool(keys.balancing), bool(keys.soc)
        self.signals = DutSignals(*mapped, tuple(keys.flags), self._mode is Mode.POWER)
        self._by_address: dict[tuple[int, bool], dict[Carrier, list[_Watched]]] = {}
        for each in self._watched:
            carrier = each.channel.carrier
            self._by_address.setdefault(carrier.address, {}).setdefault(carrier, []).append(each)
        self._multiplexers = {each: Multiplexers(each.message) for on_id in self._by_address.values() for each in on_id}
        self.is_fd = any(carrier.message.length > 8 or carrier.message.is_fd for carrier in self._multiplexers)

    def feed(self, frame: Frame, now_s: float) -> None:
        for carrier, watched in self._by_address.get((frame.id, frame.extended), {}).items():
            if (pages := self._multiplexers[carrier].read(frame.data)) is None:
                continue
            for each in watched:
                signal = each.channel.signal
                if is_selected(signal, pages) and (raw := raw_value(signal, frame.data)) is not None:
                    with self._lock:
                        each.take(raw, each.channel.record(frame.data, pages))
                        each.heard_s = now_s

    def status(self, now_s: float) -> DutStatus:
        with self._lock:
            overdue = [each for each in self._watched if now_s - each.heard_s > each.timeout_s]
            fresh = {each.key for each in self._watched} - {each.key for each in overdue}
            demand, soc = (self._numbers[key] if key in fresh else math.nan for key in ("demand", "soc"))
            flags = {name: raised for name, raised in self._flags.items() if f"flags.{name}" in fresh}
            flags |= dict.fromkeys(self._risen, True)
            self._risen.clear()
            return DutStatus(
                Setpoint(self._mode, demand) if math.isfinite(demand) else None,
                self._close if "contactor" in fresh else None,
                self._bleeding[self._mapping.sources.cells] if "balancing" in fresh else None,
                soc / 100,
                flags,
                self._silence(overdue[0]) if overdue else "",
            )

    def _silence(self, overdue: _Watched) -> str:
        carrier, signal = overdue.channel.carrier, overdue.channel.signal
        what = f"{carrier.name} ({id_text(*carrier.address)})"
        if any(each.heard_s > overdue.heard_s for each in self._by_address[carrier.address][carrier]):
            what = f"{signal.name} in {what}"
        if overdue.heard_s == -math.inf:
            return f"the device under test has not sent {what}"
        return f"the device under test has not sent {what} for over {overdue.timeout_s:g} s"

    def _look_up(self, key: str, settings: SignalMap, unit: str = "") -> list[Channel]:
        channels = self._mapping.layout.look_up(key, Table(f"dut.{key}", settings, is_sensor=False), unit)
        if key != "balancing" and (len(channels) > 1 or settings.index):
            raise InputError("it takes one signal, and no index.")
        for carrier in (channel.carrier for channel in channels):
            if sent := self._mapping.addresses.get(carrier.address):
                raise InputError(
                    f"the ID {id_text(*carrier.address)} is also sent, as {sent}. A message has one sender, so map "
                    "it for the pack or for the device under test."
                )
            if carrier.reply:
                raise InputError("a diagnostic reply cannot be read from the device under test. Name a DBC's signal.")
        return channels

    def _watch(self, key: str, channel: Channel, take: _Take) -> None:
        message = channel.carrier.message
        cycle_s = message.cycle_time / 1000 if isinstance(message.cycle_time, int | float) else 0.0
        if channel.signal.multiplexer_ids:  # its cycle time may be that from one page to the next
            cycle_s *= len({page for signal in message.signals for page in signal.multiplexer_ids or ()})
        timeout_s = self._keys.timeout_s or max(_CYCLES_TO_WAIT * cycle_s, _LEAST_TIMEOUT_S)
        self._watched.append(_Watched(key, channel, take, timeout_s))

    def _add_demand(self, settings: SignalMap) -> None:
        with located("dut.demand"):
            signal = self._look_up("demand", settings)[0].signal
            self._mode, unit = (Mode.CURRENT, "A") if _is_in(settings.unit or signal.unit, "A") else (Mode.POWER, "W")
            if not _is_in(settings.unit or signal.unit, unit):
                raise InputError(f"{signal.name} must be a current or a power. State its unit, such as 'A' or 'kW'.")
        self._add_number("demand", settings, unit)

    def _add_number(self, key: str, settings: SignalMap, unit: str) -> None:
        with located(f"dut.{key}"):
            (channel,) = self._look_up(key, settings, unit)
        reader, tap = SignalReader(channel), channel.tap

        def take(raw: float, record: Mapping[str, float]) -> None:
            value = tap.value({**record, tap.signal: reader.value(raw)}, 0)
            self._numbers[key] = value if math.isfinite(value) else math.nan
            if not math.isfinite(value):
                cause = reader.rejection or f"{tap.signal} is flagged as invalid"
                self._mapping.warn(f"dut.{key}", f"The device under test gives no {key}: {cause}.")
            for topic, text in reader.warnings.items():
                self._mapping.warn(f"dut.{key} {topic}", f"{text}.")

        self._watch(key, channel, take)

    def _add_contactor(self, keys: ContactorMap) -> None:
        with located("dut.contactor"):
            (channel,) = self._look_up("contactor", SignalMap(signal=(keys.signal,)))
            if keys.closed is None and channel.signal.length > 1:
                raise InputError(f"say which values of {channel.signal.name} close the contactor: closed = [N].")
            closed = _bits_of_codes(channel.signal, keys.closed or (1,))

        def take(raw: float, record: Mapping[str, float]) -> None:
            self._close = as_bits(channel.signal, raw) in closed

        self._watch("contactor", channel, take)

    def _add_balancing(self, keys: BalancingMap) -> None:
        settings, inputs = (
            SignalMap(signal=keys.signal, index=keys.index, first_index=keys.first_index),
            len(self._bleeding),
        )
        with located("dut.balancing"):
            channels = self._look_up("balancing", settings)
            width = cells_per_signal(channels, inputs, keys.cells_per_signal)

        def taker(channel: Channel) -> _Take:
            def take(raw: float, record: Mapping[str, float]) -> None:
                if (first := channel.tap.number(record) * width) >= 0:
                    mask = as_bits(channel.signal, raw) if width > 1 else int(raw != 0)
                    for cell in range(first, min(first + width, inputs)):
                        self._bleeding[cell] = mask >> cell - first & 1

            return take

        for channel in channels:
            if channel.tap.position * width < inputs:
                self._watch("balancing", channel, taker(channel))

    def _add_flag(self, name: str, keys: FlagMap) -> None:
        with located(f"dut.flags.{name}"):
            (channel,) = self._look_up(f"flags.{name}", SignalMap(signal=(keys.signal,)))
            signal = channel.signal
            if keys.bit is not None and keys.bit >= signal.length:
                raise InputError(f"{signal.name} has bits 0 to {signal.length - 1}, and no bit {keys.bit}.")
            raising = _bits_of_codes(signal, keys.value or ())
        absent = {as_bits(signal, n) for n, label in (signal.choices or {}).items() if NOT_AVAILABLE.search(str(label))}

        def take(raw: float, record: Mapping[str, float]) -> None:
            bits = as_bits(signal, raw)
            if raising:
                self._flags[name] = bits in raising
            else:
                self._flags[name] = bits not in absent and bool(raw if keys.bit is None else bits >> keys.bit & 1)
            if self._flags[name]:
                self._risen.add(name)

        self._watch(f"flags.{name}", channel, take)


def _bits_of_codes(signal: Signal, codes: Codes) -> set[int]:
    return {as_bits(signal, code_count(signal, code)) for code in codes}


def _is_in(unit: str | None, kind: str) -> bool:
    try:
        conversion(unit, kind, "")
    except InputError:
        return False
    return True
