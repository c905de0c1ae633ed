"""Keeps up with a growing file in a time and a memory that do not depend on its length."""

from collections.abc import Callable

from bms.record.line_file import LineFile, Lines

_PIECE = 2**21  # bytes that take a few hundredths of a second
_LATEST = 2**20


class Follower:
    """Hands on every line from `start` to `stop`, some twice and not in order.

    Where there is too much to read at once, a few lines from all over it and the latest ones come first.
    """

    def __init__(self, file: LineFile, take: Callable[[Lines], None], spread: int, start: int, stop: float) -> None:
        """`spread` is how many lines stand for a part that has yet to be read."""
        self._file, self._take, self._spread, self._start, self._stop = file, take, spread, start, stop
        self.read_to = self.seen_to = start  # every line before the first has been handed on

    @property
    def unread(self) -> float:
        """The fraction that has only been sampled."""
        return (self.seen_to - self.read_to) / max(self.seen_to - self._start, 1)

    def take_new(self) -> None:
        old, new = self.seen_to, int(min(self._file.end(), self._stop))
        if new <= old:
            return
        self.seen_to, latest = new, old if new - old <= _PIECE else new - _LATEST
        if self.read_to == latest:
            self.read_to = new
        if latest > old and self._spread:
            self._hand_on(self._file.after(range(old, latest, 1 + (new - self._start) // self._spread)))
        self._hand_on(self._file.between(latest, new))

    def take_unread(self) -> None:
        """One piece of it."""
        start, self.read_to = self.read_to, min(self.read_to + _PIECE, self.seen_to)
        self._hand_on(self._file.between(start, self.read_to))

    def _hand_on(self, lines: Lines) -> None:
        if lines.text:
            self._take(lines)
