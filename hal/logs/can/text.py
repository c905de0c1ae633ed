"""The text formats of CAN logs, read a line at a time so that a bad line costs only itself.

python-can's readers end at the first bad line, and take no account of relative times.
"""

import re
from abc import ABC, abstractmethod
from base64 import b64decode
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import pairwise
from typing import ClassVar, NamedTuple

from hal.links.can import FD_LENGTHS, LAST_EXTENDED_ID, LAST_STANDARD_ID, Frame

_HEX = "[0-9A-Fa-f]"
_TIME = r"\d+(?:[.,]\d+)?"


class Stamped(NamedTuple):
    time_s: float
    bus: str
    frame: Frame


class TextFormat(ABC):
    """Reads one file's lines in order, each stripped. It is made with the first of them, to learn their layout."""

    name: ClassVar[str]
    signature: ClassVar[str]  # how some line near the top begins, in this format and in no table
    timed = True  # whether its lines have times

    def __init__(self, head: Sequence[str]) -> None:  # noqa: B027
        pass

    @abstractmethod
    def parse(self, line: str) -> Stamped | None:
        """The line's data frame, or None if it holds something else. Raises ValueError or LookupError if broken."""


def _frame(frame_id: int, data: bytes, extended: bool) -> Frame:
    if not 0 <= frame_id <= LAST_EXTENDED_ID or len(data) > FD_LENGTHS[-1]:
        raise ValueError
    return Frame(frame_id, data, extended or frame_id > LAST_STANDARD_ID)


def _bytes(words: Sequence[str], length: int, base: int = 16) -> bytes:
    """The first `length` words. In a line that was cut short there are fewer, or the last has one digit."""
    words = words[:length]
    if len(words) != length or (base == 16 and any(len(word) != 2 for word in words)):
        raise ValueError
    return bytes.fromhex("".join(words)) if base == 16 else bytes(map(int, words))


def _number(text: str) -> float:
    return float(_matched(f"-?{_TIME}", text)[0].replace(",", "."))


def _matched(form: str, text: str) -> re.Match[str]:
    if not (match := re.fullmatch(form, text)):
        raise ValueError
    return match


class Candump(TextFormat):
    """Its log file, and what it prints with any of its time stamps. Battery-Emulator's logs are laid out likewise."""

    name = "candump"
    _START = rf"(?:\((?P<time>[-\d.,: ]+)\)\s+)?(?P<bus>[\w.@-]+)\s+(?:[RT]X\s+[B-]\s+[E-]\s+)?(?P<id>{_HEX}{{1,8}})"
    signature = rf"{_START}(?:(?<={_HEX}{{3}})##?{_HEX}{{2,}}(?:\s+[RT])?$|\s+[\[{{]\d\d?[\]}}]\s+{_HEX}{{2}}(?:\s|$))"
    _LINE = (
        rf"{_START}(?:#(?:(?P<remote>[Rr]\d?)|(?:#{_HEX})?(?P<data>{_HEX}*))(?:_{_HEX})?(?:\s+[RTrt])?"
        rf"|\s+(?:\[(?P<length>\d\d?)\]|\{{(?P<code>{_HEX})\}})(?P<rest>.*))"
    )
    _ERROR_FLAG = 1 << 29

    def __init__(self, head: Sequence[str]) -> None:
        matches = [match for line in head if (match := re.fullmatch(self._LINE, line))]
        self.timed = not matches or any(match["time"] for match in matches)
        printed = [match["time"] or "" for match in matches if match["rest"] is not None]
        self._relative = _are_intervals([float(text) for text in printed if re.fullmatch(r"\d{3}\.\d{6,9}", text)])
        self._time_s = 0.0

    def parse(self, line: str) -> Stamped | None:
        match = _matched(self._LINE, line)
        if ":" in (time := match["time"] or ""):
            self._time_s = datetime.fromisoformat(time).replace(tzinfo=UTC).timestamp()
        elif self.timed:
            self._time_s = _number(time) + self._time_s * self._relative
        frame_id, rest = int(match["id"], 16), match["rest"]
        if frame_id & self._ERROR_FLAG or match["remote"] or "remote request" in (rest or ""):
            return None
        if rest is None:
            data = bytes.fromhex(match["data"])
        else:
            words, length = rest.split(), int(match["length"] or min(int(match["code"], 16), 8))
            data = _bytes(words, length)
            if words[length:] and not words[length].startswith("'"):  # -a adds the bytes as text
                raise ValueError
        return Stamped(self._time_s, match["bus"], _frame(frame_id, data, len(match["id"]) > 3))


def _are_intervals(stamps: Sequence[float]) -> bool:
    """Whether these are from candump -td, which prints them just as -tz prints the time since the first frame."""
    if len(stamps) < 4:
        return False
    if len(set(stamps[1:])) == 1:
        return stamps[0] == 0 < stamps[1] or 0 < stamps[1] < 1
    quarter = len(stamps) // 4
    falls = sum(later < earlier for earlier, later in pairwise(stamps))
    level = falls > 1 and sum(later == earlier for earlier, later in pairwise(stamps)) > len(stamps) / 2
    return (level or falls > len(stamps) / 10) and min(stamps[-quarter:]) <= max(stamps[: quarter + 1])


class SavvyCan(TextFormat):
    name, signature = "SavvyCAN", '(?i:"?time stamp"?,"?id"?,"?extended)'

    def __init__(self, head: Sequence[str]) -> None:
        self._columns: dict[str, int] = {}

    def parse(self, line: str) -> Stamped | None:
        words = [word.strip('" ') for word in line.lower().split(",")]
        if words[0] == "time stamp":
            self._columns = {word: place for place, word in enumerate(words)}
            return None
        at = self._columns
        data = _bytes(words[at["len"] + 1 :], int(words[at["len"]]))
        frame = _frame(int(words[at["id"]], 16), data, words[at["extended"]] == "true")
        time_s = _number(words[0]) if "." in words[0] else _number(words[0]) / 1e6
        return Stamped(time_s, words[at["bus"]] if "bus" in at else "", frame)


class PythonCanCsv(TextFormat):
    name, signature = "python-can CSV", "timestamp,arbitration_id,extended,remote,error,dlc,data"

    def parse(self, line: str) -> Stamped | None:
        time, frame_id, extended, remote, error, dlc, encoded = line.split(",")
        if time == "timestamp" or "1" in (remote, error):
            return None
        if len(data := b64decode(encoded, validate=True)) != int(dlc):
            raise ValueError
        return Stamped(float(time), "", _frame(int(frame_id, 16), data, extended == "1"))


class Crtd(TextFormat):
    """Of the Open Vehicle Monitoring System."""

    name, signature = "CRTD", rf"{_TIME} (?:\d?[RT](?:11|29) {_HEX}+(?: |$)|CXX )"
    _LINE = rf"({_TIME})\s+(\d?)(?:C[A-Z]{{2}}\b.*|[RT](11|29)\s+({_HEX}{{1,8}})((?:\s+{_HEX}{{1,2}})*))"

    def __init__(self, head: Sequence[str]) -> None:
        # Some loggers leave out a byte's leading zero. From any other, one digit is a byte that was cut short.
        data = [match[5] or "" for line in head if (match := re.fullmatch(self._LINE, line))]
        self._unpadded = any(len(word) == 1 for each in data for word in each.split()[:-1])
        self._lengths: dict[str, int] = {}  # of each ID's last frame

    def parse(self, line: str) -> Stamped | None:
        time, bus, bits, frame_id, data = _matched(self._LINE, line).groups()
        if bits is None:
            return None
        words = data.split()
        if self._unpadded and len(words) >= self._lengths.get(frame_id, 0):
            words = [word.zfill(2) for word in words]
        self._lengths[frame_id] = len(words)
        return Stamped(_number(time), bus or "1", _frame(int(frame_id, 16), _bytes(words, len(words)), bits == "29"))


class Asc(TextFormat):
    """Vector's. Its dates are in the language of the computer that wrote them, and are not needed."""

    name = "Vector ASC"
    signature = rf"(?i:base\s+(?:hex|dec)\b)|{_TIME}\s+(?:\d+\s+\w+\s+[RT]x\s+[dr]\s|CANFD\s+\d+\s+[RT]x\s)"
    _HEADING = r"(?i)//|date\s|(no )?internal events|(begin|end)\s+triggerblock"
    _CLASSIC = r"(?P<bus>\d+)\s+(?P<id>\w+)\s+[RT]x\s+(?:r\b.*|d\s+(?P<length>\w\w?)\b(?P<data>.*))"
    _FD = (
        r"CANFD\s+(?P<bus>\d+)\s+[RT]x\s+(?P<id>\w+)\s+(?:[A-Za-z_]\S*\s+)?[01]\s+[01]\s+\w\w?\s+(?P<length>\d\d?)\b"
        r"(?P<data>.*)"
    )
    _PART_OF_A_FRAME = r"(?!.*ErrorFrame)(\d+\s+\w+\s+[RT]x\b|CANFD\s+\d+\s+[RT]x\b|\d+(\s+[\dA-Fa-fx]+(\s+[RT])?)?$|$)"

    def __init__(self, head: Sequence[str]) -> None:
        self._base, self._relative, self._time_s = 16, False, 0.0

    def parse(self, line: str) -> Stamped | None:
        if not line[0].isdigit():
            if match := re.match(r"(?i)base\s+(hex|dec)\b", line):
                self._base, self._relative = 16 if match[1].lower() == "hex" else 10, "relative" in line.lower()
            elif not re.match(self._HEADING, line):
                raise ValueError
            return None
        time, event = [*line.split(None, 1), ""][:2]
        self._time_s = _number(time) + self._time_s * self._relative  # from the last event, be it a frame or not
        if match := re.fullmatch(self._CLASSIC, event):
            length = min(int(match["length"] or "0", self._base), 8)
        elif match := re.fullmatch(self._FD, event):
            length = int(match["length"])
        elif re.match(self._PART_OF_A_FRAME, event):
            raise ValueError
        if not match or not length:
            return None
        # Where a message's name stands for its ID, the ID follows in decimal.
        named = re.search(r"\bID = (\d+x?)", match["data"])
        word, base = (named[1], 10) if named else (match["id"].lower(), self._base)
        data = _bytes(match["data"].split(), length, self._base)
        frame = _frame(int(word.removesuffix("x"), base), data, word.endswith("x"))
        return Stamped(self._time_s, str(int(match["bus"]) - 1), frame)  # from 0, as in a BLF file


class Trc(TextFormat):
    """PEAK's, from version 1.0 to 2.1."""

    name = "PEAK TRC"
    signature = rf";\$FILEVERSION|\d+\)\s+{_TIME}\s+(?:\d+\s+)?(?:[RT]x\s+)?{_HEX}{{4,8}}\s+(?:-\s+)?\d\s"
    # In PEAK's letters: number, offset, type, bus, ID, direction, reserved, length code, length and data.
    _COLUMNS: ClassVar = {
        "1.0": "NOILD",
        "1.1": "NOTILD",
        "1.2": "NOBTILD",
        "1.3": "NOBTIRLD",
        "2.0": "NOTIdlD",
        "2.1": "NOTBIdRLD",
    }
    _FD_TYPES = "FD", "FB", "FE", "BI"
    _OTHER_TYPES = "RR", "ST", "EC", "ER", "EV", "Warng", "Error"

    def __init__(self, head: Sequence[str]) -> None:
        self._columns = self._COLUMNS["1.1" if any(re.search(r"^\d.*\s[RT]x\s", line) for line in head) else "1.0"]

    def parse(self, line: str) -> Stamped | None:
        if line.startswith(";"):
            key, _, value = line.partition("=")
            if key == ";$FILEVERSION":
                self._columns = self._COLUMNS.get(value.strip(), self._columns)
            elif key == ";$COLUMNS":
                self._columns = re.sub("[^A-Za-z]", "", value)
            return None
        words = line.split()
        field, data = dict(zip(self._columns, words, strict=False)), words[self._columns.index("D") :]
        kind = field.get("T", "DT")
        if kind in self._OTHER_TYPES or field["I"] == "FFFFFFFF" or data[:1] == ["RTR"]:
            return None
        if kind not in ("DT", "Rx", "Tx", *self._FD_TYPES):
            raise ValueError
        length = int(field["l"]) if "l" in field else FD_LENGTHS[int(field["L"])]
        length = length if kind in self._FD_TYPES else min(length, 8)
        frame = _frame(int(field["I"], 16), _bytes(data, length), len(field["I"]) > 4)
        return Stamped(_number(field["O"]) / 1000, field.get("B", "1"), frame)


class Busmaster(TextFormat):
    name, signature = "BUSMASTER", r"\*\*\*(?:BUSMASTER|<Time><Tx/Rx>)"
    _LINE = r"(\d+):(\d\d?):(\d\d?):(\d{1,4})\s+[RT]x\s+(\d+)\s+(\w+)\s+([sx])(r?)\w*\s+(\d\d?)\b(.*)"

    def __init__(self, head: Sequence[str]) -> None:
        self._base, self._relative, self._time_s = 16, False, 0.0
        # It counts tenths of a millisecond, but programs that imitate it count milliseconds.
        fractions = [match[4] for line in head if (match := re.fullmatch(self._LINE, line))]
        self._tick_s = 1e-3 if all(len(fraction) == 3 for fraction in fractions) else 1e-4

    def parse(self, line: str) -> Stamped | None:
        if line.startswith("***"):
            self._base = {"***HEX***": 16, "***DEC***": 10}.get(line, self._base)
            self._relative = line == "***RELATIVE MODE***" if line.endswith(" MODE***") else self._relative
            return None
        hours, minutes, seconds, ticks, bus, frame_id, kind, remote, length, data = _matched(self._LINE, line).groups()
        time_s = 3600 * int(hours) + 60 * int(minutes) + int(seconds) + int(ticks) * self._tick_s
        self._time_s = time_s + self._time_s * self._relative
        if remote:
            return None
        frame = _frame(int(frame_id, self._base), _bytes(data.split(), int(length), self._base), kind == "x")
        return Stamped(self._time_s, bus, frame)


class ParserFlags(TextFormat):
    """Columns between tabs, with the time in milliseconds. Many published logs of the Nissan Leaf are like this."""

    name, signature = "ParserFlags columns", r"ParserFlags\tCh\tCounter\tT/R\tTime\tFlags\tCAN ID\tLen\tData"

    def parse(self, line: str) -> Stamped | None:
        if line.startswith("ParserFlags"):
            return None
        _, bus, _, _, time, _, frame_id, length, *data = line.split("\t")
        words = " ".join(data).removeprefix("0x").split()
        return Stamped(_number(time) / 1000, bus, _frame(int(frame_id, 16), _bytes(words, int(length)), False))


TEXT_FORMATS: tuple[type[TextFormat], ...] = SavvyCan, PythonCanCsv, ParserFlags, Busmaster, Trc, Asc, Crtd, Candump
