"""A link of our protocol that can also send what no host should."""

from collections.abc import Callable, Iterable

from hal.links.can import CanLink, Frame
from hal.links.serial import SerialLink
from hal.protocol.client import CanBench, SerialBench
from hal.protocol.framing import CanFraming, PacketLink, SerialFraming
from hal.protocol.messages import PAGE, Packet

SealChange = Callable[[bytes], bytes]
_UNKNOWN_KIND, _UNUSED_SECTION = 0x70, 7


class SerialProbeLink:
    """It stands between the framing and the port."""

    def __init__(self, options: SerialBench.Options) -> None:
        self._port = port = SerialLink(options.address, options.baud)
        self.name, self.seen = port.name, port.seen
        self._change: SealChange | None = None
        self.packets: PacketLink = SerialFraming(self)

    def read(self) -> bytes:
        return self._port.read()

    def write(self, data: bytes) -> None:
        change, self._change = self._change, None
        if change:
            plain = data[1:-1].replace(b"\xdb\xdc", b"\xc0").replace(b"\xdb\xdd", b"\xdb")
            plain = plain[:1] + change(plain[1 : 1 + PAGE]) + plain[1 + PAGE :]
            data = b"\xc0" + plain.replace(b"\xdb", b"\xdb\xdd").replace(b"\xc0", b"\xdb\xdc") + b"\xc0"
        self._port.write(data)

    def close(self) -> None:
        self._port.close()

    def send_with_seal(self, packet: Packet, change: SealChange) -> None:
        self._change = change
        self.packets.send(packet)

    def send_as_unknown(self, packet: Packet) -> None:
        self.packets.send(packet._replace(kind=_UNKNOWN_KIND))  # type: ignore[arg-type]

    def send_noise(self) -> None:
        """An overlong packet that ends inside an escape. It is all zeros, which command nothing however read."""
        self._port.write(bytes([0xC0, _UNKNOWN_KIND]) + bytes(600) + b"\xdb")


class CanProbeLink:
    """It stands between the framing and the bus. It keeps to the protocol's own IDs, since others may be in use."""

    def __init__(self, options: CanBench.Options) -> None:
        self._bus, self._base_id = CanLink(options.address, options.bitrate, options.driver), options.base_id
        self.name, self.counts, self.seen = self._bus.name, self._bus.counts, self._bus.seen
        self._change: Callable[[list[Frame]], list[Frame]] | None = None
        self.packets: PacketLink = CanFraming(self, options.base_id)

    def read(self) -> Frame | None:
        return self._bus.read()

    def write(self, frames: Iterable[Frame]) -> None:
        change, self._change = self._change, None
        self._bus.write(change(list(frames)) if change else frames)

    def close(self) -> None:
        self._bus.close()

    def send_with_seal(self, packet: Packet, change: SealChange) -> None:
        def changed(frames: list[Frame]) -> list[Frame]:
            seal, *others = frames
            return [seal._replace(data=seal.data[:2] + change(seal.data[2:])), *others]

        self._change = changed
        self.packets.send(packet)

    def send_as_unknown(self, packet: Packet) -> None:
        self._change = lambda frames: [frame._replace(id=frame.id + _UNUSED_SECTION) for frame in frames]
        self.packets.send(packet)

    def send_noise(self) -> None:
        """Frames that are too short, and a page that no command has."""
        self._bus.write(Frame(self._base_id, data) for data in (b"", bytes(3), bytes([0, 255]) + bytes(PAGE)))

    def send_reversed(self, packet: Packet) -> None:
        self._change = lambda frames: frames[::-1]
        self.packets.send(packet)


ProbeLink = SerialProbeLink | CanProbeLink
