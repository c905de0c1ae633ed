"""Encodes one message of a DBC. All that can be is worked out beforehand, since frames must go out on time."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from cells.support.errors import InputError, located, unknown
from hal.broadcast.checksums import checksum
from hal.broadcast.sources import Readings, Source
from hal.devices.can_bits import as_bits, bits_of, is_selected, is_sound, shift_of
from hal.devices.can_layout import Carrier
from hal.devices.can_send_map import SentMessage
from hal.devices.can_signal_writer import SignalWriter, Warn, code_count, idle_count, invalid_count
from hal.devices.dbc import Signal
from hal.links.can import FD_LENGTHS

_Choices = dict[str, frozenset[float]]  # the counts that each multiplexer and index may have


class _Field(NamedTuple):
    place: int
    number: int
    bits: Callable[[float], int]
    is_big: bool
    shift: int
    unknown: int | None  # with None, the frame is left out
    note: str  # for the first time that it is not known


class _Flag(NamedTuple):
    readings: list[tuple[int, int]]
    good: int
    bad: int
    is_big: bool
    shift: int


class _Group(NamedTuple):
    """One of a message's frames."""

    constant: int  # the bits that never change, as a big-endian number
    fields: list[_Field]
    flags: list[_Flag]
    counter: tuple[bool, int] | None
    checksum_byte: int | None


class MessageEncoder:
    """Several carriers make one message only if they are rows of the same diagnostic reply.

    Attributes:
        groups: How many frames it takes to send every value once.
        is_status: Whether it tells others what the pack allows.
    """

    def __init__(self, carriers: Sequence[Carrier], sources: Mapping[str, Source], keys: SentMessage, warn: Warn):
        self.carrier, self._sources, self._warn = carriers[0], sources, warn
        self.name, self.is_status = self.carrier.name, any(source.is_status for source in sources.values())
        self._signals = {each.name: each for carrier in carriers for each in carrier.message.signals if is_sound(each)}
        with located(f"send.messages.{self.name}"):
            self._counter = self._signal(keys.counter) if keys.counter else None
            self._checksum_signal = self._signal(keys.checksum.signal) if keys.checksum else None
            self.counts = self._counter_values(keys)
            if keys.checksum and (signal := self._checksum_signal):
                if signal.length != 8 or min(bits_of(signal)) % 8:
                    raise InputError(f"a checksum takes one whole byte, and {signal.name} does not.")
                self._checksum = checksum(keys.checksum.kind, self.carrier.address[0], keys.checksum.data_id)
        self.has_counter, self.has_checksum = bool(keys.counter), bool(keys.checksum)
        self.length = self._length(max(carrier.message.length for carrier in carriers))
        self.is_fd = not self.carrier.reply and (self.length > 8 or self.carrier.message.is_fd)
        self._groups = [self._compile(selection) for selection in self._selections()]
        self.groups = len(self._groups)

    def encode(self, group: int, readings: Readings, counter: int, spoil: bool = False) -> bytes | None:
        """None if a value is not known and the frame has no way to say so. `spoil` makes the checksum wrong."""
        constant, fields, flags, counter_at, checksum_byte = self._groups[group]
        words = [0, constant]  # by byte order: little, then big
        for place, number, to_bits, is_big, shift, unknown_bits, note in fields:
            if (value := readings[place][number]) == value:
                words[is_big] |= to_bits(value) << shift
                continue
            if note:
                self._warn(note, note)
            if unknown_bits is None:
                return None
            words[is_big] |= unknown_bits << shift
        for watched, good, bad, is_big, shift in flags:
            words[is_big] |= (bad if any(math.isnan(readings[at][each]) for at, each in watched) else good) << shift
        if counter_at:
            words[counter_at[0]] |= counter << counter_at[1]
        data = (int.from_bytes(words[0].to_bytes(self.length, "little")) | words[1]).to_bytes(self.length)
        if checksum_byte is None:
            return data
        before, after = data[:checksum_byte], data[checksum_byte + 1 :]
        return before + bytes([self._checksum(before + after, counter) ^ 0xFF * spoil]) + after

    def _signal(self, name: str) -> Signal:
        if (bare := name.removeprefix(f"{self.name}.")) not in self._signals:
            raise unknown(f"signal of {self.name}", name, self._signals)
        return self._signals[bare]

    def _counter_values(self, keys: SentMessage) -> range:
        """All that the field holds, or that the DBC's range does."""
        if (signal := self._counter) is None:
            if keys.counter_max:
                raise InputError("counter_max needs a counter. Name its signal.")
            return range(1)
        first, last = 0, (1 << min(signal.length, 32)) - 1
        if (keys.counter_max or 0) > last:
            raise InputError(f"counter_max is more than {signal.name} holds, which is {last}.")
        if (signal.scale, signal.offset) == (1, 0) and 0 <= (signal.minimum or 0) <= (signal.maximum or 0) - 1 < last:
            first, last = int(signal.minimum or 0), int(signal.maximum)
        return range(min(first, (keys.counter_max or last) - 1), (keys.counter_max or last) + 1)

    def _length(self, stated: int) -> int:
        """A DBC may end its message before a mapped signal ends."""
        needed = [
            self._counter,
            self._checksum_signal,
            *(each for each in self._signals.values() if each.is_multiplexer),
        ]
        needed += [
            each for source in self._sources.values() for each in (source.channel.signal, *source.channel.beside)
        ]
        length = max([stated, *(max(bits_of(each)) // 8 + 1 for each in needed if each)])
        if self.carrier.reply:
            return length
        if length > FD_LENGTHS[-1]:
            raise InputError(f"{self.name} has {length} bytes, and a CAN frame holds at most {FD_LENGTHS[-1]}.")
        return next(each for each in FD_LENGTHS if each >= length)

    def _needs(self) -> Iterator[_Choices]:
        """For each value, what a frame's multiplexers and index must be to hold it."""
        for name, source in self._sources.items():
            channel, tap = source.channel, source.channel.tap
            pages = self._pages(channel.signal)
            if channel.signal.is_multiplexer and source.fixed is not None:
                yield pages | {name: frozenset([source.fixed])}
            elif tap.index is None:
                yield from [pages] * (tap.position in source.numbers)
            else:
                index, allowed = self._signals[tap.index], pages.get(tap.index)
                for group, number in enumerate(range(tap.position, source.count, tap.group_size)):
                    with located(f"{channel.table.key}: number {number + 1} cannot be sent"):
                        count = code_count(index, group + tap.settings.first_index)
                        if allowed is not None and count not in allowed:
                            raise InputError(f"the DBC has no {name} when {index.name} is {count}.")
                    yield self._pages(index) | pages | {index.name: frozenset([count])}

    def _pages(self, signal: Signal) -> _Choices:
        pages: _Choices = {}
        while signal.multiplexer_ids and (name := signal.multiplexer_signal) not in pages:
            if name not in self._signals:
                raise InputError(f"{signal.name} is multiplexed, but {self.name} has no sound multiplexer. Correct it.")
            pages[name], signal = frozenset(signal.multiplexer_ids), self._signals[name]
        return pages

    def _selections(self) -> list[dict[str, float]]:
        """For each frame, the counts of its multiplexers and indices. As few frames as will hold every value."""
        groups: list[_Choices] = []
        needs = {frozenset(need.items()): need for need in self._needs()}.values()
        for need in sorted(needs, key=lambda need: (-len(need), sum(map(len, need.values())))):
            for group in groups:
                if all(name not in group or group[name] & counts for name, counts in need.items()):
                    group.update({name: counts & group.get(name, counts) for name, counts in need.items()})
                    break
            else:
                groups.append(dict(need))
        chosen = [self._completed({name: min(counts) for name, counts in group.items()}) for group in groups or [{}]]
        return sorted(chosen, key=lambda selection: sorted(selection.items()))

    def _completed(self, selection: dict[str, float]) -> dict[str, float]:
        """With a page that the DBC knows for each multiplexer that is left open."""
        signals = self._signals.values()
        while due := [s for s in signals if s.is_multiplexer and s.name not in selection and is_selected(s, selection)]:
            for signal in due:
                pages = {n for s in signals if s.multiplexer_signal == signal.name for n in s.multiplexer_ids or ()}
                idle = idle_count(signal)
                selection[signal.name] = idle if idle in pages or not pages else min(pages)
        return selection

    def _compile(self, selection: Mapping[str, float]) -> _Group:
        present = {
            name: signal
            for name, signal in self._signals.items()
            if is_selected(signal, selection) and shift_of(signal, self.length) >= 0
        }
        record = {
            name: count * self._signals[name].scale + self._signals[name].offset for name, count in selection.items()
        }
        fixed = {name: as_bits(self._signals[name], count) for name, count in selection.items()}
        numbered = [
            (source, source.channel.tap.number(record))
            for name, source in self._sources.items()
            if name in present and not (name in selection and source.fixed is not None)
        ]
        has_readings = any(source.is_read and number in source.numbers for source, number in numbered)
        has_status = any(source.is_status for source, _ in numbered)
        fields, taken = [], [*selection, *(source.channel.signal.name for source, _ in numbered)]
        watched: dict[tuple[str, float], list[tuple[int, int]]] = {}
        for source, number in numbered:
            signal, used = source.channel.signal, number in source.numbers
            flags = [flag for flag in source.channel.tap.valid if flag[0] in present]
            for flag in flags:
                watched.setdefault(flag, []).extend([(source.place, number)] * used)
            with located(source.channel.table.key):
                if used:
                    must_go = has_status or (has_readings and not source.is_read)
                    fields.append(self._field(source, number, bool(flags), must_go))
                elif source.sense:
                    writer = SignalWriter(source.channel, number, source.sense, self._warn)
                    fixed[signal.name] = writer.no_value or 0
        checks = []
        for (name, good), readings in watched.items():
            count, signal = code_count(present[name], good), present[name]
            bits = as_bits(signal, count), as_bits(signal, invalid_count(signal, count))
            checks.append(_Flag(readings, bits[not readings], bits[1], *self._at(signal)))
        counter, check = (
            each if each and each.name in present else None for each in (self._counter, self._checksum_signal)
        )
        taken += [*(name for name, _ in watched), *(each.name for each in (counter, check) if each)]
        constant = self._constant(present, taken, fixed)
        return _Group(constant, fields, checks, counter and self._at(counter), check and min(bits_of(check)) // 8)

    def _field(self, source: Source, number: int, is_flagged: bool, must_go: bool) -> _Field:
        signal = source.channel.signal
        if source.sense is None:
            return _Field(source.place, number, lambda count: as_bits(signal, count), *self._at(signal), None, "")
        writer = SignalWriter(source.channel, number, source.sense, self._warn)
        goes = is_flagged or must_go or writer.no_value is not None
        note = ""
        if not (is_flagged or writer.has_code):
            done = "an end of its field is sent" if goes else f"its frame of {self.name} is left out"
            note = (
                f"A value of [{source.channel.table.key}] is not known, and its signal has no validity flag or code "
                f"for that, so {done}."
            )
        return _Field(source.place, number, writer.bits, *self._at(signal), writer.last_resort if goes else None, note)

    def _constant(self, present: Mapping[str, Signal], taken: list[str], fixed: Mapping[str, int]) -> int:
        """The signals that nothing maps get their idle values, where they overlap none that is mapped."""
        owners: dict[int, str] = {}
        for name in taken:
            for bit in bits_of(self._signals[name]):
                if bit in owners:
                    clash = f"{name} is mapped twice" if owners[bit] == name else f"{owners[bit]} and {name} overlap"
                    raise InputError(f"{self.name} cannot be sent: {clash}. Correct the DBC or the mapping.")
                owners[bit] = name
        word, busy = 0, sum(1 << 8 * self.length - 1 - bit for bit in owners)
        for name, signal in present.items():
            if name in fixed:
                word |= self._placed(signal, fixed[name])
            elif name not in taken:
                word |= self._placed(signal, as_bits(signal, idle_count(signal))) & ~busy
        if reply := self.carrier.reply:
            word |= int.from_bytes(reply.prefix.ljust(self.length, b"\0")[: self.length])
        return word

    def _at(self, signal: Signal) -> tuple[bool, int]:
        return signal.byte_order == "big_endian", shift_of(signal, self.length)

    def _placed(self, signal: Signal, bits: int) -> int:
        is_big, shift = self._at(signal)
        return bits << shift if is_big else int.from_bytes((bits << shift).to_bytes(self.length, "little"))
