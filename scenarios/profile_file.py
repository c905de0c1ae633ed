"""Reads the load of a `Follow` step from a logger's file, and says what had to be assumed."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cells.support.arrays import Floats
from cells.support.errors import InputError
from hal import Mode, read_log

_STATE_THE_SIGN = "To state the sign, add 'with discharge positive' or 'with charge positive' to the step."
_NOT_PLAYED = re.compile(r"(?i)temperature|voltages|probe|Ewe\b|its voltage never|its cells|as a cell|by a cell each")
_LONGEST_BLANK_S = 2.0
_REGULAR_ROWS, _PAUSE_ROWS, _PAUSE_SHARE = 20, 10, 0.002


class Load(NamedTuple):
    time_s: Floats  # the last is the end
    values: Floats  # one for each other time, positive on discharge
    mode: Mode
    assumptions: tuple[str, ...]


def read_load(path: Path, positive: str | None, columns: Mapping[str, str], units: Mapping[str, str]) -> Load:
    from hal.logs.sign import ASSUMED  # with polars, which only a file needs

    try:
        log = read_log(path, profile=True, positive=positive, columns=columns, units=units)
    except InputError as error:
        raise InputError(_for_a_step(str(error))) from None
    by_power = log.power_w is not None and np.isnan(log.current_a).all()
    values = (log.power_w if by_power and log.power_w is not None else log.current_a)[:-1]
    known = ~np.isnan(values)
    if not known.any() or log.time_s[:-1][known][0] >= log.time_s[-1]:
        raise InputError(f"{log.name} needs a row with a value, and a last row that gives the time of its end.")
    _refuse_long_blanks(log.name, log.time_s, values)
    time_s, values = np.r_[log.time_s[:-1][known], log.time_s[-1]], values[known]

    notes = [note for each in log.warnings if not _NOT_PLAYED.search(note := each.removeprefix(f"{log.name}: "))]
    if not known.all():
        notes.append(f"{(~known).sum():,} of its {len(known):,} rows have no value, and are left out.")
    notes += _pauses(time_s - log.time_s[0], values, "W" if by_power else "A")
    assumptions = [f"{path.name}: {_for_a_step(note)}" for note in notes]
    if ASSUMED in log.metadata["sign"]:
        assumptions.append(f"a positive value in {path.name} is taken for discharge. {_STATE_THE_SIGN}")
    return Load(time_s, values, Mode.POWER if by_power else Mode.CURRENT, tuple(assumptions))


def _refuse_long_blanks(name: str, time_s: Floats, values: Floats) -> None:
    """A slow channel has blank rows between its values. More than that is no reason to hold a load."""
    rows = np.r_[np.flatnonzero(~np.isnan(values)), len(values)]
    held_s = np.diff(time_s[rows])
    longest_s = max(_LONGEST_BLANK_S, 3 * float(np.percentile(held_s, 25, method="lower")))
    if len(long := np.flatnonzero((np.diff(rows) > 1) & (held_s > longest_s) & (values[rows[:-1]] != 0))):
        raise InputError(
            f"{name} has no value for {held_s[long[0]]:.6g} s after {time_s[rows[long[0]]] - time_s[0]:.6g} s, so the "
            "load before would be held. Fill those rows in, or delete them if that is meant."
        )


def _pauses(time_s: Floats, values: Floats, unit: str) -> Iterator[str]:
    """A table may hold a row for as long as it likes. Where the rows come at a fixed rate, the logger has stopped."""
    rows_s = np.diff(time_s)
    usual_s, moved = float(np.median(rows_s[rows_s > 0])), np.abs(values) * rows_s
    if len(rows_s) < _REGULAR_ROWS or (np.abs(rows_s[rows_s > 0] - usual_s) > usual_s / 2).mean() > 0.2:
        return
    paused = moved * (rows_s > _PAUSE_ROWS * usual_s)
    if paused.sum() > _PAUSE_SHARE * moved.sum():
        row = paused.argmax()
        yield (
            f"its rows come every {usual_s:.3g} s, but the {values[row]:,.5g} {unit} at {time_s[row]:.6g} s holds for "
            f"{rows_s[row]:.6g} s. Such pauses are {100 * paused.sum() / moved.sum():.2g} % of its load. If the load "
            "stopped there, add a row of zero."
        )


def _for_a_step(message: str) -> str:
    """The log reader's advice names flags, and a step has words for them."""
    if "(--positive" in message:
        return re.sub(r"(?:If it is unsigned|Say which it is).*", _STATE_THE_SIGN, message)
    message = re.sub(r"name the column that tells charge from discharge .*?one\.", "give it a sign.", message)
    message = re.sub(r" For a CAN log, .*", "", message)
    message = re.sub(r"--column (\w+)=(\w+)", r'with \1 "\2"', message)
    message = re.sub(r"--unit (\w+)=(\w+)", r"with \1 in \2", message).replace("(--unit)", "(with QUANTITY in UNIT)")
    message = re.sub(r"\((with \w+ (?:in |\")[^()]*)\)", r"(add to the step: \1)", message)
    return re.sub(r"\((--[^()]*)\)", r"(by `bms convert \1`)", message)
