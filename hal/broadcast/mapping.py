"""A bench file used backwards: the messages that its device sends, and how often."""

from collections import deque
from pathlib import Path
from typing import ClassVar, NamedTuple

from cells.support.errors import InputError, located, unknown
from cells.support.settings import read_toml
from hal.bench import BenchInfo
from hal.broadcast.encoder import MessageEncoder
from hal.broadcast.sources import Source, Sources
from hal.devices.can_device import DbcOptions
from hal.devices.can_layout import CanLayout, Carrier
from hal.devices.can_send_map import SentMessage
from hal.links.can import id_text

_LEAST_REPLY_CYCLE_S = 1.0
_FRAME_BITS = {False: 47, True: 67}  # beside the data and without stuff bits, by whether the ID is extended


class _BroadcastOptions(DbcOptions):
    """A bench file that is only sent need not map a voltage."""

    needs_voltages: ClassVar[bool] = False


class CyclicMessage(NamedTuple):
    encoder: MessageEncoder
    cycle_s: float  # in which each of its groups goes once
    is_measured: bool
    is_read: bool  # whether the same file reads it


class SendMapping:
    """Without `pack`, it is for as many cells as the file states or implies.

    Attributes:
        options: The file's keys, with the pack's `series`.
        warnings: Sentences for the caller to take away. Each comes once.
    """

    def __init__(self, options: DbcOptions, pack: BenchInfo | None = None) -> None:
        self.warnings, self._told = deque[str](), set[str]()
        if pack and not (options.series or (options.voltage and options.voltage.count)):
            options = options.model_copy(update={"series": pack.series + len(set(options.ignore_cells))})
        self.options, self.layout = options, CanLayout(options)
        self.sources = Sources(options, self.layout, self.warn)
        self.series = len(self.sources.cells)
        self.messages = self._messages()
        if pack:
            self._compare(pack)

    def warn(self, topic: str, text: str) -> None:
        if topic not in self._told:
            self._told.add(topic)
            self.warnings.append(text)

    @property
    def addresses(self) -> dict[tuple[int, bool], str]:
        """The name of the message that is sent with each ID."""
        return {message.encoder.carrier.address: message.encoder.name for message in self.messages}

    def _messages(self) -> list[CyclicMessage]:
        stated, bundled = self.options.send.messages, self.options.bundled.get("send", {}).get("messages", {})
        names = [carrier.name for carrier in self.layout.carriers]
        for name in stated:
            if name not in names and name not in bundled:
                raise unknown("message in send.messages", name, names)
        rows: dict[object, list[Carrier]] = {}
        for carrier in self.layout.carriers:
            rows.setdefault((carrier.name, carrier.reply.target) if carrier.reply else carrier, []).append(carrier)
        messages = []
        for carriers in rows.values():
            sources = {name: each for row in carriers for name, each in self.sources.by_carrier.get(row, {}).items()}
            used = [
                each for each in sources.values() if each.channel.tap.index or each.channel.tap.position in each.numbers
            ]
            if used or carriers[0].name in stated.keys() - bundled.keys():
                keys = stated.get(carriers[0].name, SentMessage())
                messages.append(self._timed(MessageEncoder(carriers, sources, keys, self.warn), keys, used))
        if not messages:
            raise InputError("it maps no signal, so nothing would be sent. Add [send.signals].")
        first: dict[tuple[int, bool], Carrier] = {}
        for carrier in (message.encoder.carrier for message in messages):
            other = first.setdefault(carrier.address, carrier)
            if other is not carrier and not carrier.reply and other.message.length == carrier.message.length:
                self.warn(
                    f"{carrier.address} twice",
                    f"{other.name} and {carrier.name} are both sent with the ID {id_text(*carrier.address)}.",
                )
        return messages

    def _timed(self, encoder: MessageEncoder, keys: SentMessage, used: list[Source]) -> CyclicMessage:
        own_ms = encoder.carrier.message.cycle_time
        usual_s = max(self.options.period_s, _LEAST_REPLY_CYCLE_S * bool(encoder.carrier.reply))
        usual_s = own_ms / 1000 if isinstance(own_ms, int | float) and own_ms >= 1 else usual_s
        cycle_s = keys.cycle_s or (keys.spacing_s or 0) * encoder.groups or usual_s
        return CyclicMessage(
            encoder, cycle_s, any(each.is_measured for each in used), any(each.is_read for each in used)
        )

    def _compare(self, pack: BenchInfo) -> None:
        if pack.series != self.series:
            raise InputError(
                f"the mapping is for {self.series} cells, and the pack has {pack.series}. Make series agree."
            )
        if (sensors := len(self.sources.sensors)) and 0 < pack.sensors != sensors:
            how = "the hottest of its share of them" if pack.sensors > sensors else "the nearest one"
            self.warn(
                "sensors", f"The pack has {pack.sensors} temperatures and the mapping {sensors}, so each sends {how}."
            )

    def warn_of_load(self, bitrate: int) -> None:
        """For a real bus. CAN FD is left out, since its data may go at another rate."""
        bits_per_s = sum(
            (_FRAME_BITS[encoder.carrier.address[1]] + 8 * encoder.length * (not encoder.is_fd))
            * encoder.groups
            / cycle_s
            for encoder, cycle_s, _, _ in self.messages
        )
        if bits_per_s > 0.8 * bitrate:
            self.warn(
                "load",
                f"The mapped messages need at least {bits_per_s / bitrate:.0%} of the bus, so some will be late or "
                "lost. Give them a longer cycle_s in [send.messages].",
            )

    def require_unread_by(self, bench: DbcOptions) -> None:
        """A bench on the same bus would take our old values for new readings."""
        for channel in CanLayout(bench).channels:
            if name := self.addresses.get(channel.carrier.address):
                raise InputError(
                    f"the broadcast's {name} has the ID {id_text(*channel.carrier.address)}, which the bench reads on "
                    "the same bus. Send it on another bus, or with another ID."
                )


def read_mapping(path: Path, pack: BenchInfo, period_s: float | None = None) -> SendMapping:
    """For a broadcast. `period_s` takes the place of the file's."""
    keys = read_toml(path) | {"folder": path.parent} | ({"period_s": period_s} if period_s else {})
    with located(path):
        if keys.get("kind", "dbc") != "dbc":
            raise InputError(f"a broadcast needs a bench file with kind = 'dbc', not {keys['kind']!r}.")
        mapping = SendMapping(_BroadcastOptions.parse(keys), pack)
        if any(message.encoder.carrier.reply for message in mapping.messages):
            raise InputError("a broadcast does not listen, so it cannot answer for [[replies]]. Map a DBC's signals.")
    return mapping
