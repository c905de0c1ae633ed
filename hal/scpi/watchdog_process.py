"""The program that runs a `Watchdog` outside the loop's process. `Relay` starts it.

A request is a line of JSON, [number, method, arguments...]. Its reply is [number, result, error's class or null].
"""

import json
import os
import signal
import threading
import time
from collections.abc import Callable
from typing import BinaryIO

from cells.support.errors import InputError
from hal.bench import BenchError
from hal.scpi.watchdog import Watchdog

_TICK_S = 0.02
# Each would end or suspend this process with the outputs on.
_SIGNALS = ("TERM", "INT", "HUP", "QUIT", "BREAK", "USR1", "USR2", "ALRM", "XCPU", "TSTP", "TTIN", "TTOU")


def serve(requests: BinaryIO, replies: BinaryIO, told_to_end: Callable[[], bool]) -> None:
    """Run until the requests end or fail, then switch off. The timer has this thread, so no request can delay it."""
    watchdog = Watchdog()
    server = threading.Thread(target=_answer, args=(watchdog, requests, replies), daemon=True)
    server.start()
    try:
        while server.is_alive() and not told_to_end():
            watchdog.check()
            time.sleep(_TICK_S)
    finally:
        watchdog.close()


def _answer(watchdog: Watchdog, requests: BinaryIO, replies: BinaryIO) -> None:
    for line in requests:
        number, method, *arguments = json.loads(line)
        try:
            reply = [number, getattr(watchdog, method)(*arguments), None]
        except (BenchError, InputError) as error:
            reply = [number, str(error), type(error).__name__]
        replies.write(json.dumps(reply).encode() + b"\n")
        replies.flush()


def main() -> None:
    received: list[int] = []
    for name in _SIGNALS:
        if hasattr(signal, f"SIG{name}"):
            signal.signal(getattr(signal, f"SIG{name}"), lambda number, frame: received.append(number))
    serve(os.fdopen(0, "rb"), os.fdopen(1, "wb"), lambda: bool(received))
    os._exit(0)  # a normal exit could wait for the thread that is reading requests


if __name__ == "__main__":
    main()
