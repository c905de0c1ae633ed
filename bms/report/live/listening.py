"""Opens the live view's port. The server is slow to import, and the address need not wait for it."""

import os
import socket

from cells.support.errors import InputError

LOOPBACK = "127.0.0.1"


def listen(host: str = LOOPBACK, port: int = 0) -> tuple[socket.socket, str]:
    """The socket and its URL. Port 0 is any that is free. A browser that comes early waits in the socket's queue."""
    if not host.strip():  # which would mean every interface
        raise InputError("--host is empty. Give an address, or leave it out.")
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else "that is no address of this computer"
        raise InputError(f"cannot listen on {host}, port {port}: {cause}. Give another --host or --port.") from None
    name = (
        socket.gethostname() if listener.getsockname()[0] in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    )
    return listener, f"http://{name}:{listener.getsockname()[1]}/"
