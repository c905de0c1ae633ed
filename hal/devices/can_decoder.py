"""Decodes a CAN device's frames, live or recorded, into its readings."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

from hal.devices.can_bits import Multiplexers, is_selected, raw_value
from hal.devices.can_layout import CanLayout, Carrier
from hal.devices.can_map import HIGHEST, LOWEST, PACK
from hal.devices.can_signal import SignalReader
from hal.devices.isotp import Reassembler
from hal.devices.mapping import PLAUSIBLE, UNITS, Collector
from hal.links.can import Frame, id_text

_Address = tuple[int, bool]
_TOTAL_ERROR = 0.03  # of the mean cell, by which a total and the extreme cells may disagree
_TOTALS_TO_DOUBT = 10  # in a row, since the three signals are not sent together


class DbcDecoder:
    """Feeds its collector.

    Attributes:
        pack_v: The last total voltage, where one is mapped. Whoever takes it sets it to NaN.
    """

    def __init__(self, layout: CanLayout) -> None:
        self.layout, self._readers = layout, [SignalReader(channel) for channel in layout.channels]
        self._mapped: dict[_Address, dict[Carrier, list[SignalReader]]] = defaultdict(dict)
        for reader in self._readers:
            carrier = reader.channel.carrier
            self._mapped[carrier.address].setdefault(carrier, []).append(reader)
        self._multiplexers = {each: Multiplexers(each.message) for on_id in self._mapped.values() for each in on_id}
        self._has_cells, self._has_total, self._has_extremes = map(layout.gives, ("voltage", PACK, LOWEST))
        self.restart()

    def restart(self) -> None:
        """Forget the frames so far, but not what they showed about the signals."""
        self.collector, self.pack_v = Collector(self.layout.series, self.layout.sensors), math.nan
        self._reassemblers = defaultdict[object, Reassembler](lambda: Reassembler(self.collector.counts))
        self._rejections: dict[tuple[str, int], str] = {}  # for each channel; empty once it has had a good reading
        self._extremes_v = {LOWEST: math.nan, HIGHEST: math.nan}
        self._odd_totals, self._odd_total = 0, ""
        self._first_frames, self._replying = set[_Address](), set[_Address]()

    @property
    def revised(self) -> bool:
        """Whether later frames have shown that earlier ones may have been misread."""
        return any(reader.revised for reader in self._readers)

    @property
    def wanted(self) -> str:
        """For a user whose frames do not decode."""
        text = f"The mapped IDs are {', '.join(id_text(*address) for address in sorted(self._mapped)[:12])}."
        if any(channel.carrier.reply for channel in self.layout.channels):
            text += " ISO-TP replies come only while something else, such as a diagnostic tool, asks for them."
        if self._replying:
            text += (
                f" {', '.join(id_text(*address) for address in sorted(self._replying)[:4])} seems to carry ISO-TP "
                "replies. If the cells are in them, describe them in [[replies]], or name a bundled mapping."
            )
        return text

    def warnings(self) -> list[str]:
        """What is in doubt so far, once for each table and topic."""
        assumed: dict[tuple[str, str], str] = {}
        for reader in self._readers:
            for topic, text in reader.warnings.items():
                assumed.setdefault((reader.channel.gives, topic), text)
        return [*self.layout.mix_ups, *self.layout.warnings, *assumed.values(), *filter(None, [self._odd_total])]

    def rejections(self) -> Iterator[str]:
        """For each table, why a channel that was decoded has had no good reading."""
        first: dict[str, str] = {}
        for (gives, _), cause in self._rejections.items():
            if cause and gives not in first:
                first[gives] = cause
                yield f"every reading of a {gives.replace('_', ' ')} is rejected: {cause}"

    def feed(self, frame: Frame, time_s: float = 0.0) -> bool:
        """Returns whether the frame's ID is a mapped one."""
        address = frame.id, frame.extended
        if (carriers := self._mapped.get(address)) is None:
            self._look_for_replies(address, frame.data)
            return False
        replies: dict[int | None, bytes | None] = {}
        for carrier, readers in carriers.items():
            if reply := carrier.reply:
                if reply.target not in replies:
                    replies[reply.target] = self._reassemble(frame, reply.target, time_s)
                if (payload := replies[reply.target]) and payload.startswith(reply.prefix):
                    self._decode(carrier, readers, payload)
            elif len(frame.data) not in carrier.foreign_lengths:
                self._decode(carrier, readers, frame.data)
            else:
                self.collector.counts["frames taken, by their length, for another message with the same ID"] += 1
        return True

    def _reassemble(self, frame: Frame, target: int | None, time_s: float) -> bytes | None:
        if target is not None and frame.data[:1] != bytes([target]):
            return None
        return self._reassemblers[frame.id, target].feed(frame.data[target is not None :], time_s)

    def _look_for_replies(self, address: _Address, data: bytes) -> None:
        """A first frame with a positive response in it, and then the frame that would follow."""
        if len(data) >= 8 and data[0] >> 4 == 1 and 0x41 <= data[2] <= 0x7E and len(self._first_frames) < 2048:
            self._first_frames.add(address)
        elif address in self._first_frames:
            self._first_frames.remove(address)
            if data[:1] == b"\x21":
                self._replying.add(address)

    def _decode(self, carrier: Carrier, readers: list[SignalReader], data: bytes) -> None:
        if (pages := self._multiplexers[carrier].read(data)) is None:
            self.collector.counts["undecodable"] += 1
            return
        due = [
            (reader, raw_value(reader.channel.signal, data))
            for reader in readers
            if is_selected(reader.channel.signal, pages)
        ]
        if due and all(raw is None for _, raw in due):
            self.collector.counts["frames too short for their mapped signals"] += 1
        for reader, raw in due:
            if raw is not None:
                record = reader.channel.record(data, pages)
                self._take(reader, record | {reader.channel.tap.signal: reader.value(raw)})

    def _take(self, reader: SignalReader, record: Mapping[str, float]) -> None:
        gives, tap, series = reader.channel.gives, reader.channel.tap, self.layout.series
        number = tap.number(record)
        value = tap.value(record, number)
        low, high = PLAUSIBLE[tap.quantity]
        good = low <= value / (series if gives == PACK else 1) <= high
        if good:
            self._rejections[gives, number] = ""
        elif (gives, number) not in self._rejections and 0 <= number < self._count(gives):
            self._rejections[gives, number] = self._cause(reader, record, value)
        if gives == tap.quantity:
            self.collector.put(gives, number, value)
        elif gives == PACK:
            self._take_total(value, good)
        else:
            self.collector.put("voltage", 0 if gives == LOWEST else series - 1, value)
            self._extremes_v[gives] = value if good else math.nan
            if not self._has_total and math.isfinite(middle_v := sum(self._extremes_v.values()) / 2):
                self.collector.put_cells(range(1, series - 1), middle_v)

    def _take_total(self, total_v: float, good: bool) -> None:
        series, (lowest_v, highest_v) = self.layout.series, self._extremes_v.values()
        if good:
            self.pack_v = total_v
        if not (self._has_cells or self._has_extremes):
            self.collector.put_cells(range(series), total_v / series)
        elif good and series > 2 and math.isfinite(lowest_v + highest_v):
            rest_v = (total_v - lowest_v - highest_v) / (series - 2)
            between_v = min(max(rest_v, lowest_v), highest_v)
            self.collector.put_cells(range(1, series - 1), between_v)
            self._odd_totals = self._odd_totals + 1 if abs(rest_v / between_v - 1) > _TOTAL_ERROR else 0
            if self._odd_totals == _TOTALS_TO_DOUBT and not self._odd_total:
                self._odd_total = (
                    f"{series} cells between {lowest_v:g} V and {highest_v:g} V cannot add up to the pack's "
                    f"{total_v:g} V. Check series"
                )

    def _count(self, gives: str) -> int:
        return {"voltage": self.layout.series, "temperature": self.layout.sensors}.get(gives, 1)

    def _cause(self, reader: SignalReader, record: Mapping[str, float], value: float) -> str:
        gives, table, tap = reader.channel.gives, reader.channel.table, reader.channel.tap
        for flag, good in tap.valid:
            if record.get(flag) != good:
                return (
                    f"the flag {flag} is {f'{record[flag]:g}' if flag in record else 'not in the frame'}, and valid "
                    f"in [{table.key}] wants {good:g}. Either the device doubts its reading, or the flag has the "
                    "other sense"
                )
        if reader.rejection:
            return reader.rejection
        reads = f"{tap.signal} comes to {value:g} {UNITS[tap.quantity]}"
        if gives == PACK:
            return f"{reads}, which cannot be the total of {self.layout.series} cells. Check series and the signal"
        if gives == "voltage" and self.layout.series == 1 and value > PLAUSIBLE[gives][1]:
            return f"{reads}, too much for one cell. If it is the pack's total, state its cells as series = N"
        return f"{reads}, which is not plausible. Check the signal, or set unit, gain or signed in [{table.key}]"
