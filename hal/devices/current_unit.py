"""Looks for signs that a board counts its current in another unit than the one that is assumed."""

import math

_WINDOW_AH = 0.1  # the coarsest step of any board's remaining capacity
_WINDOWS = 2  # a board corrects its remaining capacity at full and at empty, which spoils one window
_WAY_OUT = "Compare the current with a meter, and state current_unit_a in a bench file."


def _is_tenfold(first: float, second: float) -> bool:
    low, high = sorted((abs(first), abs(second)))
    return 6 * low < high < 16 * low


class CurrentUnitCheck:
    """Each method returns a note for the user, or None. `pack_ah` is the cell file's capacity of the pack, or NaN."""

    def __init__(self, pack_ah: float) -> None:
        self._pack_ah = pack_ah
        self._last_s = self._start_ah = math.nan
        self._current_a = self._counted_ah = 0.0
        self._disagreements = 0

    def of_capacity(self, board_ah: float, most_ah: float) -> str | None:
        """`most_ah` is the most that the board's field can hold in the assumed unit."""
        if board_ah >= most_ah or self._pack_ah > most_ah:
            reason = f"its capacity field holds at most {most_ah:g} Ah, which is too little for this pack"
        elif _is_tenfold(board_ah, self._pack_ah):
            reason = f"its capacity is about a factor of ten from the {self._pack_ah:g} Ah of the cell and `parallel`"
        else:
            return None
        return f"the board's unit of current is in doubt: {reason}. {_WAY_OUT}"

    def of_charge(self, time_s: float, current_a: float, remaining_ah: float) -> str | None:
        """Compare the integral of the current with the change in the board's own remaining capacity."""
        if math.isnan(self._last_s):
            self._start_ah = remaining_ah
        else:
            self._counted_ah += self._current_a * (time_s - self._last_s) / 3600
        self._last_s, self._current_a = time_s, current_a
        if abs(change_ah := remaining_ah - self._start_ah) > 0.99 * _WINDOW_AH:
            self._disagreements = self._disagreements + 1 if _is_tenfold(change_ah, self._counted_ah) else 0
            self._start_ah, self._counted_ah = remaining_ah, 0.0
        if self._disagreements < _WINDOWS:
            return None
        reason = "the current is about a factor of ten from the change in its remaining capacity"
        return f"the board's unit of current is in doubt: {reason}. {_WAY_OUT}"
