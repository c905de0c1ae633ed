"""Makes Ctrl-C and SIGTERM stop a run at once, except in the middle of something that must be left whole."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


class _Deferral(threading.local):
    depth = 0
    pending = False


_deferral = _Deferral()


def _on_signal(number: int, frame: Any) -> None:
    if _deferral.depth:
        _deferral.pending = True
    else:
        raise KeyboardInterrupt


@contextmanager
def stop_signals() -> Iterator[None]:
    """Inside, every signal that asks the process to end raises KeyboardInterrupt."""
    # Only the main thread gets signals. One that is ignored, as under nohup, stays ignored.
    main = threading.current_thread() is threading.main_thread()
    heard = [number for number in _STOP_SIGNALS if main and signal.getsignal(number) not in (signal.SIG_IGN, None)]
    before = {number: signal.signal(number, _on_signal) for number in heard}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def undisturbed() -> Iterator[None]:
    """Inside, such a signal waits until the end."""
    _deferral.depth += 1
    try:
        yield
    finally:
        _deferral.depth -= 1
    if _deferral.pending and not _deferral.depth:
        _deferral.pending = False
        raise KeyboardInterrupt
