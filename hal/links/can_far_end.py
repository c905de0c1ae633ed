"""The bus of an emulated CAN device: a python-can interface, or an slcan adapter that we play ourselves."""

import ipaddress
import json
import os
import re
import subprocess
import threading
import time
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any
from urllib.parse import urlsplit

from cells.support.errors import InputError
from hal.links.can import CanLink, Frame, FrameLink, SlcanAdapter, slcan_line
from hal.links.listening import PtyLink, SocketLink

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
            waiting.extend((now_s, slcan_line(frame)) for frame in frames if self._is_open)
            while waiting and not self._far_end.backlog:
                self._far_end.write(b"".join(waiting.popleft()[1] for _ in range(min(len(waiting), _LINES_AT_ONCE))))
            while waiting and waiting[0][0] < now_s - _UNREAD_S:
                waiting.popleft()
                self.counts["unread"] += 1

    def _obey(self, command: bytes) -> None:
        if command in (b"O", b"L", b"C"):
            with self._lock:
                self._is_open = command != b"C"
                self._waiting.clear()


def _socket_host(address: str) -> str | None:
    """Of slcan:socket://HOST:PORT."""
    if not (url := address.removeprefix("slcan:")).startswith("socket:"):
        return None
    try:
        return urlsplit(url).hostname or "127.0.0.1"
    except ValueError as error:
        raise InputError(f"cannot read {url!r} as socket://HOST:PORT: {error}.") from None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def plays_adapter(address: str | None) -> bool:
    """Whether we make the port. A socket on another host is a real adapter's, to which we connect."""
    if address in (None, "pty"):
        return True
    host = _socket_host(str(address))
    return host is not None and (_is_loopback(host) or host == "0.0.0.0")


def is_real_bus(address: str | None) -> bool:
    """Whether it is anything but a virtual bus, a pty or loopback. What cannot be told is real."""
    if address is None or address == "pty":
        return False
    if host := _socket_host(address):
        return not _is_loopback(host)
    interface, _, channel = address.partition(":")
    if interface == "slcan":
        return not re.fullmatch(r"/dev/pts/\d+|/dev/ttys\d{3}", os.path.realpath(channel.partition("@")[0]))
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
    if address and address != "pty":
        return _PlayedAdapter(SocketLink(address.removeprefix("slcan:")))
    return _PlayedAdapter(PtyLink() if hasattr(os, "openpty") else SocketLink("socket://"))
