"""Which signal of which message holds each of a CAN device's channels. It reads no frame."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from cells.support.errors import InputError, located, unknown
from hal.bench import MOST_CELLS
from hal.devices.can_bits import bits_of, is_selected, is_sound, raw_value
from hal.devices.can_map import HIGHEST, LOWEST, PACK, CanMaps, Table
from hal.devices.dbc import Message, Signal, load_dbc
from hal.devices.isotp import Reply
from hal.devices.mapping import UNITS, Tap, channel_count, conversion
from hal.links.can import id_text


@dataclass(eq=False)
class Carrier:
    """A frame or a diagnostic reply that holds signals."""

    name: str
    message: Message
    reply: Reply | None = None
    foreign_lengths: set[int] = field(default_factory=set)  # of other messages that have its ID

    @property
    def address(self) -> tuple[int, bool]:
        return self.message.frame_id, self.message.is_extended_frame


class Channel(NamedTuple):
    gives: str  # a key of `CanMaps.tables`
    table: Table
    carrier: Carrier
    signal: Signal
    tap: Tap
    beside: tuple[Signal, ...]  # its index and its validity flags

    def record(self, data: bytes, pages: Mapping[str, float | None]) -> dict[str, float]:
        """Its index and its flags, as a frame has them."""
        return {
            signal.name: count * signal.scale + signal.offset
            for signal in self.beside
            if is_selected(signal, pages) and (count := raw_value(signal, data)) is not None
        }


_Match = tuple[Carrier, Signal, tuple[str, ...]]  # with the digits that each * stands for


class CanLayout:
    """A bench file's tables, looked up in its DBC files and replies.

    Attributes:
        carriers: Every message and reply.
        channels: One for each mapped signal.
        series: The cells in series, seen or not.
        sensors: The temperatures.
        mix_ups: A sentence for each mapped ID that another message has too, with other things in the same bits.
        warnings: What else is in doubt before any frame is read.
    """

    def __init__(self, maps: CanMaps) -> None:
        self.channels: list[Channel] = []
        self._unread: dict[str, str] = {}  # by their places, the DBC lines that could not be read
        published = self._published(maps)
        bundled = load_dbc(path).messages if (path := maps.bundled_dbc) else []
        self.carriers = [
            *published,
            *(Carrier(message.name, message) for message in bundled),
            *(Carrier((message := reply.message()).name, message, reply) for reply in maps.replies),
        ]
        counts = {}
        for gives, table in maps.tables().items():
            with located(table.key):
                counts[gives] = self._add_channels(gives, table, maps.series)
        self.series, self.sensors = counts.get("voltage") or maps.series or 1, counts.get("temperature", 0)
        self.mix_ups = list(self._tell_apart(published))
        self.warnings = [*self._unread_lines(), *self._unseen_cells(maps)]

    def gives(self, what: str) -> bool:
        return any(channel.gives == what for channel in self.channels)

    @property
    def measures_each_cell(self) -> bool:
        return self.series == 1 or self.gives("voltage")

    @property
    def only_total(self) -> bool:
        """Whether it gives no cell's own voltage."""
        return self.series > 1 and not (self.gives("voltage") or self.gives(LOWEST))

    def look_up(self, gives: str, table: Table, unit: str) -> list[Channel]:
        """The channels of a table that the layout does not keep. `unit` is ours, or empty for a plain number."""
        found = [match for pattern in table.settings.signal for match in self._find(pattern)]
        return list(_channels(gives, table, unit, found, len(found)))

    def _published(self, maps: CanMaps) -> list[Carrier]:
        """The messages of the user's files. An exact repeat is left out, and any other repeat of a name is numbered."""
        carriers: list[Carrier] = []
        layouts: dict[tuple[str, int], list[object]] = {}
        for path in maps.dbc:
            dbc = load_dbc(maps.folder / path)
            self._unread |= {f"line {number} of {path}": line for number, line in dbc.unread.items()}
            for message in dbc.messages:
                earlier = layouts.setdefault((message.name, message.frame_id), [])
                if (layout := (message.length, [(each.name, _form(each)) for each in message.signals])) not in earlier:
                    earlier.append(layout)
                    carriers.append(Carrier(message.name + f"#{len(earlier)}" * (len(earlier) > 1), message))
        for name in maps.ignore_messages:
            if all(carrier.name != name for carrier in carriers):
                raise unknown("message in ignore_messages", name, [carrier.name for carrier in carriers])
        return [carrier for carrier in carriers if carrier.name not in maps.ignore_messages]

    def _add_channels(self, gives: str, table: Table, series: int | None) -> int:
        settings, quantity = table.settings, gives if gives in UNITS else "voltage"
        found = [match for pattern in settings.signal for match in self._find(pattern)]
        if gives != quantity and (len(found) > 1 or settings.index):
            raise InputError("it takes one signal, and no index.")
        if gives == "voltage" and not settings.index and len(found) < (settings.count or series or 0):
            raise InputError(
                f"{settings.count or series} channels are wanted, but signal names only {len(found)}. For a pack that "
                f"sends only its total or its extreme cells, write [{PACK}], or [{LOWEST}] and [{HIGHEST}]."
            )
        count = channel_count(quantity, settings, found, series if gives == quantity else None)
        self.channels += _channels(gives, table, UNITS[quantity], found, len(found) if quantity == "voltage" else count)
        return count

    def _find(self, pattern: str) -> list[_Match | None]:
        """The signals that SIGNAL or MESSAGE.SIGNAL names, by the numbers that its stars stand for.

        A number that is skipped keeps its place, as None, so that no later cell takes another's number.
        """
        form = re.compile(re.escape(pattern).replace(r"\*", r"(\d+)"))
        names = [
            (carrier, signal, f"{carrier.name}.{signal.name}" if "." in pattern else signal.name)
            for carrier in self.carriers
            for signal in carrier.message.signals
        ]
        found = {  # where an ID is defined twice with the same signal in it, either will do
            (name, carrier.address, carrier.reply, _form(signal)): (carrier, signal, match.groups())
            for carrier, signal, name in names
            if (match := form.fullmatch(name))
        }.values()
        if not found:
            unread = f". Besides, {next(iter(self._unread))} cannot be read" if self._unread else ""
            raise unknown("signal", pattern, sorted({re.sub(r"\d+$", "*", name) for _, _, name in names}), unread)
        numbered = {tuple(map(int, match[2])): match for match in found}
        if len(numbered) < len(found):
            homes = sorted({carrier.name for carrier, _, _ in found})
            if len(homes) == 1:
                raise InputError(f"{pattern} is defined twice in {homes[0]}. Rename one of them there.")
            raise InputError(f"{pattern} is in {', '.join(homes)}. Say which, as '{homes[-1]}.{pattern}'.")
        return _in_order(pattern, numbered)[:MOST_CELLS]

    def _tell_apart(self, published: list[Carrier]) -> Iterator[str]:
        """Have frames told apart by length where an ID is defined twice. Yields the cases in which they cannot be."""
        for carrier in published:
            mapped = [channel.signal for channel in self.channels if channel.carrier is carrier]
            for other in published if mapped else ():
                if other is carrier or other.address != carrier.address or not _clash(mapped, other.message):
                    continue
                if other.message.length != carrier.message.length:
                    carrier.foreign_lengths.add(other.message.length)
                else:
                    yield (
                        f"the ID {id_text(*carrier.address)} is defined twice, as {carrier.name} and as {other.name}, "
                        f"and their frames cannot be told apart. If both are sent, the readings are wrong. If "
                        f"{other.name} is never sent, write ignore_messages = ['{other.name}']"
                    )

    def _unread_lines(self) -> Iterator[str]:
        """Those that may bear on a mapped signal."""
        patterns = {name.rpartition(".")[2] for channel in self.channels for name in channel.table.settings.signal}
        mapped = re.compile("|".join(rf"\b{re.escape(name)}\b".replace(r"\*", r"\d+") for name in patterns))
        for place, line in self._unread.items():
            if mapped.search(line):
                yield f"{place} is about a mapped signal, but cannot be read and is left out: {line[:80]!r}"

    def _unseen_cells(self, maps: CanMaps) -> Iterator[str]:
        if self.only_total:
            yield (
                f"only the pack's total voltage is known, so each of its {self.series} cells is shown at their mean. "
                "Protection cannot see one cell that is too high or too low"
            )
        elif self.gives(LOWEST) and self.series > 2:
            rest = "what the total leaves for them" if self.gives(PACK) else "their midpoint, so their sum is a guess"
            yield (
                f"only the extreme cells are known. Cell 1 stands for the lowest and cell {self.series} for the "
                f"highest, whichever those are at the time. The others are not measured, and are shown at {rest}"
            )
        elif maps.named_extremes() and not maps.series:
            yield (
                "the two voltages are named like a pack's lowest and highest cell, but are read as a pack of two "
                "cells. State how many it has: series = N"
            )


def _in_order(pattern: str, numbered: Mapping[tuple[int, ...], _Match]) -> list[_Match | None]:
    """With several stars, as for a module and its cell, the last counts fastest."""
    if () in numbered:
        return [numbered[()]]
    groups: dict[int, dict[tuple[int, ...], _Match]] = {}
    for (first, *others), match in numbered.items():
        groups.setdefault(first, {})[tuple(others)] = match
    ordered: list[_Match | None] = []
    for number in range(min(groups), max(groups) + 1)[:MOST_CELLS]:
        own = pattern.replace("*", str(number), 1)
        if number not in groups and "*" in own:  # how many places it would take is not known
            raise InputError(f"no signal is named like {own}. List those that there are, each with one *.")
        ordered += _in_order(own, groups[number]) if number in groups else [None]
    return ordered


def _numbered(flag: str, digits: tuple[str, ...]) -> str:
    """A flag's stars stand for what its signal's do, from the first. Any further ones repeat the last."""
    for each in digits[:-1]:
        flag = flag.replace("*", each, 1)
    return flag.replace("*", "".join(digits[-1:]))


def _channels(gives: str, table: Table, unit: str, found: list[_Match | None], count: int) -> Iterator[Channel]:
    settings = table.settings
    # A limit is in amps too, but the guesses about a current's sign are not for it.
    quantity = next((name for name in UNITS if UNITS[name] == unit and not gives.endswith("_limit")), gives)
    for position, match in enumerate(found[:count]):
        if match is None:
            continue
        carrier, signal, digits = match
        to_ours = conversion(settings.unit or signal.unit, unit, signal.name) if unit else (1.0, 0.0)
        index = settings.index and _beside(carrier, settings.index)
        valid = tuple((_beside(carrier, _numbered(flag, digits)), good) for flag, good in settings.valid.items())
        tap = Tap(quantity, settings, signal.name, position, len(found), index, valid, to_ours)
        beside = tuple(each for each in carrier.message.signals if each.name in (index, *dict(valid)))
        for each in signal, *beside:
            if not is_sound(each):
                raise InputError(f"{each.name} has a place, length or scale that no signal can have. Correct it.")
        yield Channel(gives, table, carrier, signal, tap, beside)


def cells_per_signal(channels: list[Channel], series: int, stated: int | None) -> int:
    """Of balancing signals. Each is one cell's if there are enough for that, and otherwise a bit mask."""
    tap, lengths = channels[0].tap, [channel.signal.length for channel in channels]
    width = stated or (1 if tap.group_size >= series and not tap.index else lengths[0])
    if min(lengths[:-1], default=width) < width or (stated or 0) > lengths[0]:
        raise InputError(f"not every signal has bits for {width} cells. Correct cells_per_signal.")
    room = (tap.group_size - 1) * width + min(width, lengths[-1])
    if room < series and not tap.index:
        raise InputError(f"its signals have room for {room} cells, and there are {series}. Name the others too.")
    return int(width)


def _form(signal: Signal) -> tuple[object, ...]:
    """What decides the value that is read from a frame."""
    pages = tuple(signal.multiplexer_ids or ())
    return signal.start, signal.length, signal.byte_order, signal.is_signed, signal.scale, signal.offset, pages


def _clash(mapped: list[Signal], other: Message) -> bool:
    """Whether the other message has something else in the bits of a mapped signal."""
    for ours in mapped:
        pages, bits = set(ours.multiplexer_ids or ()), bits_of(ours)
        for theirs in filter(is_sound, other.signals):
            same = (theirs.name, _form(theirs)) == (ours.name, _form(ours))
            apart = pages and theirs.multiplexer_ids and pages.isdisjoint(theirs.multiplexer_ids)
            if not (same or apart) and bits & bits_of(theirs):
                return True
    return False


def _beside(carrier: Carrier, name: str) -> str:
    names = [signal.name for signal in carrier.message.signals]
    if name.rpartition(".")[2] not in names:
        raise unknown(f"signal of {carrier.name}", name, names)
    return name.rpartition(".")[2]
