"""Loads an estimator's library, holds each cell's state, and calls the functions.

It is also the program that does so in a process of its own, which `child.py` starts. That must start quickly, so this
file imports only a little of the standard library.
"""

import ctypes
import mmap
import os
import struct
import sys
import threading
from contextlib import suppress
from ctypes import c_float, c_int64, c_size_t, c_void_p

FUNCTIONS = ("soc_state_size", "soc_init", "soc_step")
OUTSIDE, LOADING, SIZING, INITIALISING, STEPPING = range(5)  # the first is whenever none of the library's code runs
PROGRESS = struct.Struct("qq")  # one of those stages, and the number of the call within the request
HEADER = struct.Struct("cq")  # of a message: its kind, and how many bytes follow
OPEN, START, RUN, RESTORE, FIND_POINTER, DONE, REFUSED, OVERRUN = (bytes([each]) for each in b"osrwpdxv")
INPUTS, OUTPUTS = struct.Struct("4f"), struct.Struct("2f")  # of one call of soc_step

_ALIGNMENT = 64
_GUARD, _LAST_GUARD = b"\xa5" * 256, b"\xa5" * 16384  # around each state, and after the last
_MOST_BYTES = 2**28
_LOWEST_POINTER = 2**32  # below this, a word is far more likely to be a count
_NO_OUTPUTS = OUTPUTS.pack(float("nan"), float("nan"))


class RefusedError(Exception):
    """The library cannot be used. The message follows its name."""


class OverrunError(Exception):
    """The last call wrote outside its state."""


class Host:
    """`progress` always says which call is under way. With no `driver`, the loop over a log is Python's."""

    def __init__(self, library: str, driver: str, n_cells: int, progress: "mmap.mmap | bytearray") -> None:
        self._progress, self._n_cells = (c_int64 * 2).from_buffer(progress), n_cells
        try:
            self._run_steps = ctypes.CDLL(driver).run_steps if driver else None
        except OSError:  # CC builds for another processor
            self._run_steps = None
        if self._run_steps:
            address, count = c_void_p, c_int64
            self._run_steps.argtypes = [address] * 2 + [count] * 3 + [address] + [count] * 2 + [address] * 3
        self._progress[0] = LOADING
        state_size, self._init, self._step = _functions_of(library)
        self._step_address = ctypes.cast(self._step, c_void_p)
        self._progress[0] = SIZING
        self.size: int = state_size()
        self._progress[0] = OUTSIDE
        if self.size * n_cells > _MOST_BYTES:
            raise RefusedError(f"asks for {self.size:,} bytes for each cell. Check what soc_state_size returns.")
        self._stride = -(-(self.size + 2 * len(_GUARD)) // _ALIGNMENT) * _ALIGNMENT
        self._memory = mmap.mmap(-1, len(_GUARD) + n_cells * self._stride + len(_LAST_GUARD))
        self._memory.write(_GUARD[:1] * len(self._memory))
        self._base = ctypes.addressof(ctypes.c_char.from_buffer(self._memory))
        self._offsets = range(len(_GUARD), len(_GUARD) + n_cells * self._stride, self._stride)
        self.restore(bytes(self.size * n_cells))

    def start(self, guesses: bytes) -> None:
        for cell, (guess,) in enumerate(struct.iter_unpack("f", guesses)):
            self._progress[:] = [INITIALISING, cell]
            self._init(self._base + self._offsets[cell], guess)
            self._require_guards(cell)
        self._require_last_guard()

    def run(self, inputs: bytes) -> bytes:
        """The `OUTPUTS` for these `INPUTS`, which go through the cells for each sample. What is not written is NaN."""
        calls = len(inputs) // INPUTS.size
        outputs = bytearray(_NO_OUTPUTS) * (calls + 1)
        address = ctypes.addressof(ctypes.c_char.from_buffer(outputs))
        self._progress[:] = [STEPPING, 0]
        if self._run_steps:
            states = self._base + self._offsets[0], self.size, self._stride, self._n_cells, _GUARD, len(_GUARD)
            call = ctypes.addressof(self._progress) + 8
            if not self._run_steps(self._step_address, *states, calls, inputs, address, call):
                raise OverrunError
        else:
            for number, values in enumerate(INPUTS.iter_unpack(inputs)):
                self._progress[1], cell, out = number, number % self._n_cells, address + number * OUTPUTS.size
                self._step(self._base + self._offsets[cell], *values, out, out + 4)
                self._require_guards(cell)
        self._require_last_guard()
        return bytes(outputs[: -OUTPUTS.size])

    def states(self) -> bytes:
        return b"".join([self._memory[offset : offset + self.size] for offset in self._offsets])

    def restore(self, states: bytes) -> None:
        for cell, offset in enumerate(self._offsets):
            self._memory[offset : offset + self.size] = states[cell * self.size : (cell + 1) * self.size]

    def find_pointer(self) -> int:
        """Where a state holds an address, or -1. Only Linux lists them all; elsewhere the states' own are found."""
        ranges = [(self._base, self._base + len(self._memory))]
        with suppress(OSError), open("/proc/self/maps", "rb") as lines:  # noqa: PTH123
            spans = (line.split()[0].split(b"-") for line in lines if line.split()[1].startswith(b"r"))
            ranges += [(int(low, 16), int(high, 16)) for low, high in spans]
        for offset in self._offsets:
            for index, (word,) in enumerate(
                struct.iter_unpack("Q", self._memory[offset : offset + self.size // 8 * 8])
            ):
                if _LOWEST_POINTER <= word < 2**48 and any(low <= word < high for low, high in ranges):
                    return 8 * index
        return -1

    def _require_last_guard(self) -> None:
        """It ends a request. This guard is too long to check after each call."""
        if self._memory[-len(_LAST_GUARD) :] != _LAST_GUARD:
            raise OverrunError
        self._progress[0] = OUTSIDE

    def _require_guards(self, cell: int) -> None:
        start, end, guard = self._offsets[cell], self._offsets[cell] + self.size, len(_GUARD)
        if not self._memory[start - guard : start] == self._memory[end : end + guard] == _GUARD:
            raise OverrunError


def _functions_of(path: str) -> "list[ctypes._NamedFuncPointer]":
    try:
        library = ctypes.CDLL(path)
    except OSError as error:
        cause = str(error).replace(f"{path}: ", "").rstrip(".")
        if "undefined symbol" in cause:
            raise RefusedError(
                f"uses something that it does not define ({cause}). #include the .c file that has it, or build a "
                "shared library from all the files."
            ) from None
        raise RefusedError(
            f"cannot be loaded ({cause}). It must be a shared library built for this computer."
        ) from None
    if missing := [name for name in FUNCTIONS if not hasattr(library, name)]:
        raise RefusedError(
            f"does not define {' or '.join(missing)}. The functions must be visible from outside: not static, and in "
            'C++, extern "C".'
        )
    state_size, init, step = (library[name] for name in FUNCTIONS)
    state_size.argtypes, state_size.restype = [], c_size_t
    init.argtypes, init.restype = [c_void_p, c_float], None
    step.argtypes, step.restype = [c_void_p, *[c_float] * 4, c_void_p, c_void_p], None
    return [state_size, init, step]


def _serve(library: str, driver: str, n_cells: int, progress: mmap.mmap, requests_fd: int, replies_fd: int) -> None:
    """A reply that may follow a change of the states ends with them, so that they outlive a later crash."""
    import faulthandler

    with open(requests_fd, "rb") as requests, open(replies_fd, "wb") as replies:
        while len(header := requests.read(HEADER.size)) == HEADER.size:
            kind, length = HEADER.unpack(header)
            content, answer, reply = requests.read(length), DONE, b""
            try:
                if kind == OPEN:
                    # Loading holds Python's lock, so if it hangs, only this timer can end a process left on its own.
                    faulthandler.dump_traceback_later(float(content), exit=True)
                    host = Host(library, driver, n_cells, progress)
                    faulthandler.cancel_dump_traceback_later()
                elif kind == START:
                    host.start(content)
                elif kind == RUN:
                    reply = host.run(content)
                elif kind == RESTORE:
                    host.restore(content)
                else:
                    reply = struct.pack("q", host.find_pointer())
                reply += host.states()
            except RefusedError as error:
                answer, reply = REFUSED, str(error).encode(errors="replace")
            except OverrunError:
                answer, reply = OVERRUN, b""
            replies.write(HEADER.pack(answer, len(reply)) + reply)
            replies.flush()


def main(library: str, driver: str, n_cells: str, shared: str, parent: str) -> None:
    # The pipes move out of the code's way. What it prints goes to standard error, and it reads nothing.
    pipes = os.dup(0), os.dup(1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    try:
        os.dup2(2, 1)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    if sys.platform == "win32":
        import _winapi

        ctypes.windll.kernel32.SetErrorMode(0x8003)  # a crash opens no dialogue
        progress, handle = (
            mmap.mmap(-1, PROGRESS.size, shared),
            _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, int(parent)),
        )

        def parent_lives() -> bool:
            return _winapi.WaitForSingleObject(handle, 0) == _winapi.WAIT_TIMEOUT
    else:
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        progress = mmap.mmap(int(shared), PROGRESS.size)

        def parent_lives() -> bool:
            return os.getppid() == int(parent)

    # The C has a thread of its own, so that this one can end the process even while the C hangs.
    threading.stack_size(8 * 2**20)
    server = threading.Thread(target=_serve, args=(library, driver, int(n_cells), progress, *pipes), daemon=True)
    server.start()
    while server.is_alive() and parent_lives():
        server.join(0.2)
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
