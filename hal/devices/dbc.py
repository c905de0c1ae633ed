"""Decodes any CAN device that has a DBC."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from cells.support.errors import InputError, located, unknown
from cells.support.files import read_text
from hal.bench import MOST_CELLS
from hal.devices.mapping import UNITS, ChannelMap, Collector, Maps, Tap, channel_count, conversion
from hal.links.can import Frame

Message: TypeAlias = Any  # these two are cantools' own
Signal: TypeAlias = Any


def load_messages(path: Path) -> list[Message]:
    import cantools

    logging.getLogger("cantools").addHandler(logging.NullHandler())
    text = read_text(path)
    try:
        database = cantools.database.load_string(text, "dbc", strict=False)  # real files overlap their signals
    except Exception as error:
        raise InputError(f"{path} cannot be read as a DBC: {error!s:.200}.") from None
    return list(getattr(database, "messages", ()))


class DbcDecoder:
    def __init__(self, files: Sequence[Path], maps: Maps, series: int | None) -> None:
        self._messages = [message for path in files for message in load_messages(path)]
        self._taps: dict[tuple[int, bool], list[tuple[Message, list[Tap]]]] = defaultdict(list)
        counts = {}
        for quantity, settings in maps.maps():
            with located(quantity):
                counts[quantity] = self._add_taps(quantity, settings, series)
        self.collector = Collector(counts["voltage"], counts.get("temperature", 0))

    @property
    def wanted(self) -> str:
        return f"The mapped IDs are {', '.join(f'0x{id_:X}' for id_, _ in sorted(self._taps)[:12])}."

    def feed(self, frame: Frame) -> bool:
        """Returns whether the frame's ID is a mapped one."""
        mapped = self._taps.get((frame.id, frame.extended), ())
        for message, taps in mapped:
            try:
                record = message.decode(frame.data, decode_choices=False, scaling=False, allow_truncated=True)
            except Exception:  # cantools raises DecodeError, and others on a DBC that is not strict
                self.collector.counts["undecodable"] += 1
                continue
            for tap in taps:
                if tap.signal in record:
                    tap.feed(_physical(message, record, tap), self.collector)
        return bool(mapped)

    def _add_taps(self, quantity: str, settings: ChannelMap, series: int | None) -> int:
        found = [match for pattern in settings.signal for match in self._find(pattern)]
        count = channel_count(quantity, settings, found, series)
        for position, match in enumerate(found if quantity == "voltage" else found[:count]):
            if match is None:
                continue
            message, signal, digits = match
            unit = conversion(settings.unit or signal.unit, UNITS[quantity], signal.name)
            index = settings.index and _beside(message, settings.index)
            valid = tuple((_beside(message, flag.replace("*", digits)), good) for flag, good in settings.valid.items())
            tap = Tap(quantity, settings, signal.name, position, len(found), index, valid, unit)
            on_id = self._taps[message.frame_id, message.is_extended_frame]
            if not any(known is message for known, _ in on_id):
                on_id.append((message, []))
            next(taps for known, taps in on_id if known is message).append(tap)
        return count

    def _find(self, pattern: str) -> list[tuple[Message, Signal, str] | None]:
        """The signals that SIGNAL or MESSAGE.SIGNAL names, by the number that its * stands for.

        A number that is skipped keeps its place, as None, so that no later cell takes another's number.
        """
        form = re.compile(re.escape(pattern).replace(r"\*", r"(\d+)", 1))
        found = [
            (message, signal, match[1] if form.groups else "")
            for message, signal, name in self._names(qualified="." in pattern)
            if (match := form.fullmatch(name))
        ]
        if not found:
            names = {name for _, _, name in self._names(qualified="." in pattern)}
            raise unknown("signal", pattern, sorted({re.sub(r"\d+$", "*", name) for name in names}))
        numbered = {int(match[2] or 0): match for match in found}
        if len(numbered) < len(found):
            homes = sorted({message.name for message, _, _ in found})
            raise InputError(f"{pattern} is in {', '.join(homes)}. Say which, as '{homes[-1]}.{pattern}'.")
        return [numbered.get(number) for number in range(min(numbered), max(numbered) + 1)[:MOST_CELLS]]

    def _names(self, qualified: bool) -> Iterator[tuple[Message, Signal, str]]:
        for message in self._messages:
            for signal in message.signals:
                yield message, signal, f"{message.name}.{signal.name}" if qualified else signal.name


def _beside(message: Message, name: str) -> str:
    names = [signal.name for signal in message.signals]
    if name.rpartition(".")[2] not in names:
        raise unknown(f"signal of {message.name}", name, names)
    return name.rpartition(".")[2]


def _physical(message: Message, raw: Mapping[str, float], tap: Tap) -> dict[str, float]:
    """The tap's signals, scaled.

    Where a DBC gives a measurement's value a name, such as "SNA", it is no reading. Nor is one outside its range.
    """
    record = {}
    for name in raw.keys() & {tap.signal, tap.index, *(flag for flag, _ in tap.valid)}:
        signal = message.get_signal_by_name(name)
        label = str((signal.choices or {}).get(raw[name], "")) if name == tap.signal else ""
        record[name] = math.nan if re.search("[A-Za-z]{2}", label) else raw[name] * signal.scale + signal.offset
        if name == tap.signal and None not in (signal.minimum, signal.maximum) and signal.minimum < signal.maximum:
            if record[name] > signal.maximum + abs(signal.scale):
                record[name] = math.inf
            elif record[name] < signal.minimum - abs(signal.scale):
                record[name] = -math.inf
    return record
