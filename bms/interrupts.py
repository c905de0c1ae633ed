"""Makes a signal that would end the process stop a run, except in the middle of something that must be left whole."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def _named(names: str) -> list[int]:
    return [getattr(signal, f"SIG{name}") for name in names.split() if hasattr(signal, f"SIG{name}")]


_ASKING_TO_END = _named("INT TERM HUP BREAK")
# A program may have its own use for these. SEGV, BUS, FPE and ILL are missing since Python cannot go on after them.
_ENDING = _named("QUIT ABRT USR1 USR2 ALRM VTALRM PROF XCPU XFSZ PIPE POLL PWR STKFLT SYS TRAP")
_ENDING += range(getattr(signal, "SIGRTMIN", 1), getattr(signal, "SIGRTMAX", 0) + 1)
_SUSPENDING = _named("TSTP TTIN TTOU")
_REPEAT_S = 1.0  # a second signal this soon must not break into the shutdown that the first began


class _Deferral(threading.local):
    depth = 0
    pending = False
    heard_s = -math.inf


_deferral = _Deferral()


def _on_signal(number: int, frame: Any) -> None:
    if time.monotonic() < _deferral.heard_s + _REPEAT_S:
        return
    _deferral.heard_s = time.monotonic()
    if _deferral.depth:
        _deferral.pending = True
    else:
        raise KeyboardInterrupt


@contextmanager
def stop_signals(suspending_too: bool = False) -> Iterator[None]:
    """Inside, every signal that would end the process raises KeyboardInterrupt, and if asked, Ctrl-Z does too."""
    heard = []
    if threading.current_thread() is threading.main_thread():  # only that one gets signals
        # One that is ignored, as under nohup, stays ignored.
        heard += [number for number in _ASKING_TO_END if signal.getsignal(number) not in (signal.SIG_IGN, None)]
        others = _ENDING + _SUSPENDING * suspending_too
        heard += [number for number in others if signal.getsignal(number) is signal.SIG_DFL]
    _deferral.heard_s, _deferral.pending = -math.inf, False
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
