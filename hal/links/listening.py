"""The ports that `bms serve` and an emulated device make for themselves. Like a wire, they drop what nobody reads."""

import ipaddress
import os
import re
import select
import socket
import threading
from contextlib import suppress
from urllib.parse import urlsplit

from cells.support.errors import InputError
from hal.bench import BenchError
from hal.links.serial import POLL_S, ByteLink, SerialLink

NEW_PTY = "pty"  # as a port
_LONGEST_BACKLOG = 2**16
_PTY = re.compile(r"/dev/(pts/\d+|ttys\d{3,})")  # on Linux, and on macOS


def open_far_end(port: str | None, baud: int) -> ByteLink:
    """The device's end of a link."""
    return open_own_port(port) if is_own_port(port) else SerialLink(str(port), baud)


def is_own_port(port: str | None) -> bool:
    """Whether it is one that we make."""
    return not port or port == NEW_PTY or port.lower().startswith("socket:")


def open_own_port(port: str | None) -> "PtyLink | SocketLink":
    """With no port, a new pty; or where there are none, a loopback socket."""
    if port and port != NEW_PTY:
        return SocketLink(port)
    return PtyLink() if hasattr(os, "openpty") else SocketLink("socket://")


def is_real_port(port: str | None) -> bool:
    """Whether `open_far_end` would open anything but a pty or loopback."""
    if not port or port == NEW_PTY:
        return False
    if not port.lower().startswith("socket:"):
        return not _PTY.fullmatch(os.path.realpath(port))
    try:
        host = urlsplit(port).hostname
        return host not in (None, "localhost") and not ipaddress.ip_address(host or "").is_loopback
    except ValueError:  # any other name may be anywhere
        return True


class _Outbox:
    """Lets a burst wait for a slow reader, but never blocks the bench."""

    def __init__(self) -> None:
        self.waiting = b""

    def add(self, data: bytes) -> None:
        self.waiting = data if len(self.waiting) > _LONGEST_BACKLOG else self.waiting + data


class PtyLink:
    """The far end of a new pseudo-terminal. POSIX only."""

    def __init__(self) -> None:
        import tty

        # Holding the near end open too lets clients come and go.
        self._far, self._near = os.openpty()
        tty.setraw(self._near)
        os.set_blocking(self._far, False)
        self.name, self._outbox = os.ttyname(self._near), _Outbox()
        self._writing = threading.Lock()  # one thread may read while another writes

    @property
    def backlog(self) -> int:
        return len(self._outbox.waiting)

    def read(self) -> bytes:
        readable, writable, _ = select.select([self._far], [self._far] * bool(self._outbox.waiting), [], POLL_S)
        if writable:
            self.write(b"")
        with suppress(BlockingIOError):
            return os.read(self._far, 4096) if readable else b""
        return b""

    def write(self, data: bytes) -> None:
        with self._writing, suppress(BlockingIOError):
            self._outbox.add(data)
            self._outbox.waiting = self._outbox.waiting[os.write(self._far, self._outbox.waiting) :]

    def close(self) -> None:
        os.close(self._far)
        os.close(self._near)


class SocketLink:
    """Listens on socket://HOST:PORT, for one client at a time.

    With no host it is loopback; with no port, a free one.
    """

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            self._listener = socket.create_server((parts.hostname or "127.0.0.1", parts.port or 0))
        except ValueError:
            raise InputError(f"cannot read {url!r} as socket://HOST:PORT, with a port from 0 to 65535.") from None
        except OSError as error:
            raise BenchError(f"cannot listen on {url}: {error.strerror}.") from None
        self.name = "socket://{}:{}".format(*self._listener.getsockname())
        self._client: socket.socket | None = None
        self._outbox = _Outbox()
        self._writing = threading.Lock()  # one thread may read while another writes

    @property
    def backlog(self) -> int:
        return len(self._outbox.waiting) if self._client else 0

    def read(self) -> bytes:
        if self._outbox.waiting:
            self.write(b"")
        if not select.select([self._client or self._listener], [], [], POLL_S)[0]:
            return b""
        if self._client is None:
            with self._writing:
                self._client, self._outbox = self._listener.accept()[0], _Outbox()
                self._client.setblocking(False)
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            return b""
        with suppress(ConnectionError):
            if data := self._client.recv(4096):
                return data
        with self._writing:
            self._client.close()
            self._client = None
        return b""

    def write(self, data: bytes) -> None:
        with self._writing, suppress(BlockingIOError, ConnectionError):
            if self._client:
                self._outbox.add(data)
                self._outbox.waiting = self._outbox.waiting[self._client.send(self._outbox.waiting) :]

    def close(self) -> None:
        self._listener.close()
        if self._client:
            self._client.close()
