"""A CAN bus."""

import errno
import logging
import re
import time
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

from cells.support.errors import InputError, unknown
from hal.bench import BenchError, NoSuchPortError
from hal.links.can_keywords import bus_keywords
from hal.links.serial import POLL_S, ByteLink, SerialLink, why_not_open

LAST_STANDARD_ID, LAST_EXTENDED_ID = 0x7FF, 0x1FFFFFFF
FD_LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)  # by the data length code
_DRAIN_S = 0.02


class Frame(NamedTuple):
    id: int
    data: bytes
    extended: bool = False
    fd: bool = False  # for sending; one that was read need not say


def id_text(frame_id: int, extended: bool) -> str:
    return f"0x{frame_id:08X}" if extended else f"0x{frame_id:X}"


def with_fd(address: str, driver: Mapping[str, Any], is_fd: bool) -> dict[str, Any]:
    """The driver's keywords. SocketCAN carries CAN FD frames only for those who ask."""
    return ({"fd": True} if is_fd and address.startswith("socketcan:") else {}) | dict(driver)


def is_whole(message: Any) -> bool:
    """Whether python-can's message has all its bytes. For CAN FD, its `dlc` may be the length or the length's code."""
    coded = FD_LENGTHS[min(message.dlc, 15 if message.is_fd else 8)]
    return len(message.data) in (message.dlc, coded)


class FrameLink(Protocol):
    name: str
    counts: Counter[str]

    def read(self) -> Frame | None:
        """The next frame. With none there, it waits `POLL_S` for one."""

    def write(self, frames: Iterable[Frame]) -> None: ...

    def close(self) -> None: ...


class Traffic:
    """Which IDs went by, so that a user whose frames do not decode can be told what is there."""

    def __init__(self) -> None:
        self._ids: Counter[tuple[int, bool]] = Counter()

    def note(self, frame: Frame) -> None:
        if (address := (frame.id, frame.extended)) in self._ids or len(self._ids) < 2048:
            self._ids[address] += 1

    def __str__(self) -> str:
        if not self._ids:
            return "Not one frame was seen. Check the wiring, the termination and the bit rate."
        common = ", ".join(f"{id_text(*address)} ({count})" for address, count in self._ids.most_common(12))
        return f"{self._ids.total()} frames of {len(self._ids)} IDs were seen: {common}."


class CanLink:
    """Any python-can interface, as INTERFACE:CHANNEL. `driver` holds further keywords of its bus.

    A link that is `send_only` drops what it receives as it sends, or its adapter's queue would fill for good.
    """

    def __init__(self, address: str, bitrate: int, driver: Mapping[str, Any], send_only: bool = False) -> None:
        import can

        interface, _, channel = address.partition(":")
        if not channel:
            raise InputError(f"{address!r} needs the form INTERFACE:CHANNEL, such as socketcan:can0 or slcan:COM3.")
        if interface not in can.VALID_INTERFACES:
            raise unknown("CAN interface", interface, sorted(can.VALID_INTERFACES))
        self.name, self.counts, self.traffic = address, Counter[str](), Traffic()
        self._message, self._send_only = can.Message, send_only
        keywords = bus_keywords(interface, channel, {"bitrate": bitrate, **driver})
        self._has_data_rate = "data_bitrate" in keywords or isinstance(keywords.get("timing"), can.BitTimingFd)
        if interface == "slcan" and re.match(r"/dev/pts/|/dev/ttys\d|socket://", channel):
            keywords.setdefault("sleep_after_open", 0)  # only a real adapter needs time to boot
        is_port = interface == "slcan" and "://" not in channel
        if is_port:  # python-can would open a port that is in use, and reset the adapter under its user
            SerialLink(channel.partition("@")[0], 115_200).close()
        logging.getLogger("can").addHandler(logging.NullHandler())  # its failures are reported here, once
        try:
            self._bus: Any = can.Bus(interface=interface, ignore_config=True, **keywords)
            self._adapter = getattr(self._bus, "serialPortOrig", None)
            if self._adapter is not None:
                self._adapter.write_timeout, self._adapter.exclusive = 1.0, is_port or None
        except Exception as error:  # each vendor's driver fails in its own way
            cause = error.__cause__ or error
            why = why_not_open(cause) if interface == "slcan" else f"{cause}. Check the channel and the driver."
            absent = getattr(cause, "errno", None) == errno.ENODEV or isinstance(cause.__context__, ConnectionError)
            raise (NoSuchPortError if absent else BenchError)(f"cannot open the CAN bus {address}: {why}") from None

    def read(self) -> Frame | None:
        try:
            message = self._bus.recv(POLL_S)
        except Exception as error:
            if not isinstance(error.__cause__ or error, ValueError | LookupError):
                raise self._failed(error) from None
            self.counts["corrupt"] += 1
            if isinstance(error.__cause__, UnicodeError) and self._adapter is not None:
                self._bus.flush()  # slcan would keep the bad byte, and fail on it for ever
            return None
        if message is None or message.is_remote_frame:
            return None
        if message.is_error_frame or not is_whole(message):
            self.counts["corrupt"] += 1
            return None
        frame = Frame(message.arbitration_id, bytes(message.data), message.is_extended_id)
        self.traffic.note(frame)
        return frame

    def write(self, frames: Iterable[Frame]) -> None:
        for frame in frames:
            message = self._message(arbitration_id=frame.id, data=frame.data, is_extended_id=frame.extended)
            message.is_fd, message.bitrate_switch = frame.fd, frame.fd and self._has_data_rate
            give_up_s = time.monotonic() + 0.5
            while True:
                try:
                    self._bus.send(message, timeout=1.0)
                    break
                except Exception as error:
                    # SocketCAN's short queue fills on a burst.
                    if "buffer" not in str(error).lower() or time.monotonic() > give_up_s:
                        raise self._failed(error) from None
                    time.sleep(0.001)
        if self._send_only:
            self._drain()

    def _drain(self) -> None:
        """Drop what has arrived, without waiting. A fault of the bus is for the next send to find."""
        give_up_s = time.monotonic() + _DRAIN_S
        with suppress(Exception):
            if hasattr(self._bus, "flush") and self._adapter is not None:
                self._bus.flush()  # slcan's recv(0) can return None with a frame waiting
                return
            while time.monotonic() < give_up_s and self._bus.recv(0) is not None:
                pass

    def discard(self) -> None:
        """Drop what has arrived and not been read."""
        if self._adapter is not None:
            try:
                self._bus.flush()
            except Exception as error:
                raise self._failed(error) from None
        # A busy bus is never empty, but a queue is read far faster than a bus can fill it.
        give_up_s = time.monotonic() + 0.3
        while time.monotonic() < give_up_s and self.read():
            pass

    def seen(self) -> str:
        return str(self.traffic)

    def close(self) -> None:
        with suppress(Exception):  # after an unplug, slcan fails here and leaves its port open
            self._bus.shutdown()
        if self._adapter is not None:
            with suppress(OSError):
                self._adapter.close()

    def _failed(self, error: Exception) -> BenchError:
        return BenchError(f"the link on {self.name} failed: {error.__cause__ or error}.")


def slcan_line(frame: Frame) -> bytes:
    """CAN FD is written as the CANable 2.0 and python-can write it."""
    start = f"{'TD'[frame.fd]}{frame.id:08X}" if frame.extended else f"{'td'[frame.fd]}{frame.id:03X}"
    return f"{start}{FD_LENGTHS.index(len(frame.data)):X}{frame.data.hex().upper()}\r".encode()


class SlcanAdapter:
    """Plays a USB-CAN adapter at the far end of a byte stream."""

    _FRAME = re.compile(rb"(?:[tdb]([0-7][0-9A-F]{2})|[TDB]([01][0-9A-F]{7}))([0-9A-F])((?:[0-9A-F]{2})*)")
    _LONGEST_LINE = 10 + 2 * FD_LENGTHS[-1]

    def __init__(self, link: ByteLink) -> None:
        self.name, self.counts = f"slcan:{link.name}", Counter[str]()
        self._link, self._partial, self._frames = link, b"", deque[Frame]()

    def read(self) -> Frame | None:
        if not self._frames:
            *lines, self._partial = (self._partial[-self._LONGEST_LINE :] + self._link.read()).split(b"\r")
            for line in lines:
                match = self._FRAME.fullmatch(line)
                if match and len(match[4]) == 2 * FD_LENGTHS[int(match[3], 16)]:
                    data, is_fd = bytes.fromhex(match[4].decode()), line[:1] not in b"tT"
                    self._frames.append(Frame(int(match[1] or match[2], 16), data, bool(match[2]), is_fd))
                elif len(line) <= 2:
                    self._obey(line)
                elif not re.fullmatch(rb"[tT][0-9A-F]+", line):
                    self.counts["corrupt"] += 1
        return self._frames.popleft() if self._frames else None

    def write(self, frames: Iterable[Frame]) -> None:
        self._link.write(b"".join(map(slcan_line, frames)))

    def close(self) -> None:
        self._link.close()

    def _obey(self, command: bytes) -> None:
        """The host sets the bit rate, and opens and closes the channel. Our own protocol needs none of that."""
