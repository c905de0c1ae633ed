"""Carries packets over a byte stream or a CAN bus. Only a packet whose CRC holds comes out of the far end."""

import struct
import zlib
from collections import Counter, deque
from typing import Protocol

from hal.links.can import Frame, FrameLink
from hal.links.serial import ByteLink
from hal.protocol.messages import MOST_CELLS, PAGE, Kind, Packet

BASE_ID = 0x600
_LONGEST_PAGES = 8 + 4 * MOST_CELLS
_SEAL = struct.Struct("<IH")  # page zero: the CRC, and the number of pages

Received = tuple[Kind, bytes]


class PacketLink(Protocol):
    name: str
    counts: Counter[str]
    last_kind: Kind  # it takes no higher one: on CAN, the extension's IDs may be another device's

    def receive(self) -> Received | None:
        """The next whole packet, or None if there is none yet. It waits for a moment at the most."""

    def send(self, *packets: Packet) -> None: ...

    def close(self) -> None: ...


def _seal(kind: int, body: bytes, bad_crc: bool = False) -> bytes:
    return _SEAL.pack(zlib.crc32(bytes([kind]) + body) ^ bad_crc, 1 + len(body) // PAGE)


def _opened(kind: int, pages: bytes) -> Received | None:
    body = pages[PAGE:]
    if len(pages) <= PAGE * _LONGEST_PAGES and pages[:PAGE] == _seal(kind, body):
        return Kind(kind), body
    return None


class SerialFraming:
    """SLIP, with an END byte on both sides, so that noise between packets costs none of them."""

    last_kind = Kind.HELLO

    def __init__(self, link: ByteLink) -> None:
        self.name, self.counts = f"serial:{link.name}", Counter[str]()
        self._link, self._partial, self._packets = link, b"", deque[Received]()

    def receive(self) -> Received | None:
        if not self._packets:
            *pieces, self._partial = (self._partial[-4 * PAGE * _LONGEST_PAGES :] + self._link.read()).split(b"\xc0")
            for piece in filter(None, pieces):
                plain = piece.replace(b"\xdb\xdc", b"\xc0").replace(b"\xdb\xdd", b"\xdb")
                if plain[0] <= self.last_kind and (packet := _opened(plain[0], plain[1:])):
                    self._packets.append(packet)
                else:
                    self.counts["corrupt"] += 1
        return self._packets.popleft() if self._packets else None

    def send(self, *packets: Packet) -> None:
        self._link.write(b"".join(map(self._framed, packets)))

    def close(self) -> None:
        self._link.close()

    @staticmethod
    def _framed(packet: Packet) -> bytes:
        body = b"".join(packet.sections)
        plain = bytes([packet.kind]) + _seal(packet.kind, body, packet.bad_crc) + body
        return b"\xc0" + plain.replace(b"\xdb", b"\xdb\xdd").replace(b"\xc0", b"\xdb\xdc") + b"\xc0"


class CanFraming:
    """A frame for each page. Its ID gives the kind and the section, and its first bytes the packet and the page."""

    _MOST_UNFINISHED = 4
    last_kind = Kind.HELLO

    def __init__(self, link: FrameLink, base_id: int = BASE_ID) -> None:
        self.name, self.counts = f"can:{link.name}", link.counts
        self._link, self._base_id, self._sent = link, base_id, 0
        self._unfinished: dict[tuple[int, int], dict[tuple[int, int], bytes]] = {}

    def receive(self) -> Received | None:
        frame = self._link.read()
        if frame is None or frame.extended or not 0 <= frame.id - self._base_id < 8 * (self.last_kind + 1):
            return None
        if len(frame.data) != 2 + PAGE:
            self.counts["corrupt"] += 1
            return None
        kind, section = divmod(frame.id - self._base_id, 8)
        key = kind, frame.data[0]
        if key not in self._unfinished and len(self._unfinished) == self._MOST_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
            self.counts["incomplete"] += 1
        pages = self._unfinished.setdefault(key, {})
        pages[section, frame.data[1]] = frame.data[2:]
        if (0, 0) not in pages or len(pages) < _SEAL.unpack(pages[0, 0])[1]:
            return None
        packet = _opened(kind, b"".join(pages[place] for place in sorted(self._unfinished.pop(key))))
        self.counts.update(["corrupt"] * (packet is None))
        return packet

    def send(self, *packets: Packet) -> None:
        frames = []
        for kind, (head, *others), bad_crc in packets:
            self._sent = (self._sent + 1) % 256
            for number, section in enumerate((_seal(kind, head + b"".join(others), bad_crc) + head, *others)):
                for page in range(len(section) // PAGE):
                    data = bytes([self._sent, page]) + section[PAGE * page : PAGE * (page + 1)]
                    frames.append(Frame(self._base_id + 8 * kind + number, data))
        self._link.write(frames)

    def close(self) -> None:
        self._link.close()
