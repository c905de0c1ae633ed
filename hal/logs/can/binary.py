"""The binary formats of CAN logs, which python-can reads."""

import gc
import logging
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, NamedTuple

from cells.support.errors import InputError
from hal.links.can import Frame, is_whole
from hal.logs.can.text import Stamped

CUT_SHORT = "damage that ends the file early"


class BinaryFormat(NamedTuple):
    name: str
    signature: bytes  # a regular expression for how the file begins
    open: Callable[[Path, IO[bytes]], Any]

    def frames(self, path: Path, file: IO[bytes], counts: Counter[str]) -> Iterator[Stamped]:
        """As far as the file is sound."""
        logging.getLogger("can").addHandler(logging.NullHandler())
        read = 0
        try:
            with self.open(path, file) as reader:
                for message in reader:
                    read += 1
                    if message.is_error_frame or message.is_remote_frame:
                        continue
                    if not is_whole(message):
                        counts["broken frames"] += 1
                        continue
                    frame = Frame(int(message.arbitration_id), bytes(message.data), bool(message.is_extended_id))
                    bus = "" if message.channel is None else str(message.channel)
                    yield Stamped(float(message.timestamp), bus, frame)
        except InputError:
            raise
        except Exception:  # each reader fails in its own way
            if not read:
                raise InputError(f"it begins as {self.name}, but is damaged. Export it again.") from None
            counts[CUT_SHORT] += 1
        if not read:
            raise InputError(f"this {self.name} file holds no CAN frames. Record or export the raw bus, not signals.")


def _open_blf(path: Path, file: Any) -> Any:
    import can

    class Reader(can.BLFReader):
        def _parse_container(self, data: bytes) -> Iterator[can.Message]:
            # python-can would read an object that claims to have no size for ever.
            if re.search(rb"LOBJ.{4}\0\0\0\0", self._tail + data, re.DOTALL):
                raise ValueError
            return super()._parse_container(data)

        def stop(self) -> None:
            if self.file.tell() < self.file_size:  # it takes a file that was cut short for a whole one
                raise EOFError

    return Reader(file)


def _open_mdf(path: Path, file: Any) -> Any:
    if find_spec("asammdf") is None:
        raise InputError("an MDF file needs the extra mdf: pip install 'bms-emulator[mdf]'.")
    import can

    logging.getLogger("asammdf").disabled = True  # it prints its tracebacks
    with _quiet_destructors():
        try:
            return can.MF4Reader(file)
        except Exception:
            pass  # the half-made reader goes with the exception
        gc.collect()
    raise ValueError


@contextmanager
def _quiet_destructors() -> Iterator[None]:
    """The destructor of an MDF that could not be opened fails, and Python would print that."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda failure: None
    try:
        yield
    finally:
        sys.unraisablehook = hook


def _open_sqlite(path: Path, file: Any) -> Any:
    import can

    return can.SqliteReader(path)


BINARY_FORMATS = (
    BinaryFormat("Vector BLF", rb"LOGG..\0\0", _open_blf),
    BinaryFormat("ASAM MDF", rb"(MDF     |UnFinMF )\d\.\d", _open_mdf),
    BinaryFormat("python-can SQLite", rb"SQLite format 3\0.*arbitration_id", _open_sqlite),
)
