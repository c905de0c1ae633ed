"""The bus of an emulated CAN device: a python-can interface, or an slcan adapter that we play ourselves."""

import json
import re
import subprocess
import threading
import time
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

from hal.links.can import CanLink, Frame, FrameLink, SlcanAdapter, slcan_line
from hal.links.listening import PtyLink, SocketLink, is_own_port, is_real_port, open_own_port

_UNREAD_S = 1.0  # a frame that the host has not taken by then is dropped
_LINES_AT_ONCE = 16


class _PlayedAdapter(SlcanAdapter):
    """Like a real one, it passes frames on only while the host has the channel open. One thread may read, one write."""

    def __init__(self, link: PtyLink | SocketLink) -> None:
        super().__init__(link)
        self._far_end, self._is_open, self._lock = link, False, threading.Lock()
        self._waiting = deque[tuple[float, bytes]]()

    def read(self) -> Frame | None:
        if self._waiting:
            self.write(())
        return super().read()

    def write(self, frames: Iterable[Frame]) -> None:
        with self._lock:
            waiting, now_s = self._waiting, time.monotonic()
            if self._is_open:
                waiting.extend((now_s, slcan_line(frame)) for frame in frames)
            else:
                self.counts["unheard"] += sum(1 for _ in frames)
            while waiting and not self._far_end.backlog:
                self._far_end.write(b"".join(waiting.popleft()[1] for _ in range(min(len(waiting), _LINES_AT_ONCE))))
            while waiting and waiting[0][0] < now_s - _UNREAD_S:
                waiting.popleft()
                self.counts["unread"] += 1

    def _obey(self, command: bytes) -> None:
        if command in (b"O", b"L", b"C"):
            with self._lock:
                self._is_open = command != b"C"
                self.counts["openings"] += self._is_open
                self._waiting.clear()


def plays_adapter(address: str | None) -> bool:
    """Whether we make the port. A socket on another host is a real adapter's, to which we connect."""
    port = address and address.removeprefix("slcan:")
    return is_own_port(port) and (not is_real_port(port) or bool(re.match(r"socket://0\.0\.0\.0(:|$)", str(port))))


def is_real_bus(address: str | None) -> bool:
    """Whether it is anything but a virtual bus, a pty or loopback. What cannot be told is real."""
    if not address or is_own_port(address):
        return is_real_port(address)
    interface, _, channel = address.partition(":")
    if interface == "slcan":
        return is_real_port(channel.partition("@")[0] if channel.startswith("/") else channel)
    return not (interface == "virtual" or (interface == "socketcan" and _is_vcan(channel)))


def _is_vcan(name: str) -> bool:
    """By the kernel's word. Its name proves nothing, and sysfs calls an adapter on slcand virtual too."""
    try:
        shown = subprocess.run(["ip", "-details", "-json", "link", "show", "dev", name], capture_output=True, timeout=5)
        return bool(json.loads(shown.stdout)[0]["linkinfo"]["info_kind"] == "vcan")
    except (OSError, subprocess.SubprocessError, ValueError, LookupError):
        return False


def open_bus(address: str | None, bitrate: int, driver: Mapping[str, Any]) -> FrameLink:
    """With no address, a new pty; or where there are none, a loopback socket."""
    if address and not plays_adapter(address):
        return CanLink(f"slcan:{address}" if address.startswith("socket:") else address, bitrate, driver)
    return _PlayedAdapter(open_own_port(address and address.removeprefix("slcan:")))
