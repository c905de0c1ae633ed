"""Checks that what was read can be a battery's log."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from cells.support.arrays import Floats
from cells.support.constants import ZERO_CELSIUS_K
from cells.support.errors import InputError
from hal.logs.words import way_of

_LOWEST_TYPICAL_V, _HIGHEST_CELL_V, _HIGHEST_A = 0.05, 5.5, 5000.0
_TEMPERATURES_C = -60.0, 150.0
_UNPLUGGED_K = 15.0  # a probe that never moves, this far below those that do
_DS18B20_RESET_C = 85.0


def believed_voltages(voltage_v: Floats, warnings: list[str], own: bool) -> Floats:
    """Less what no cell can read. Our `own` record keeps that too, so that a replay's protection sees what it saw."""
    if not (known := np.isfinite(voltage_v)).any():
        return voltage_v
    typical_v = float(np.median(voltage_v[known][:: 1 + known.sum() // 100_000]))
    if typical_v < _LOWEST_TYPICAL_V:
        raise InputError(
            f"its voltage is about {typical_v:.3g} V, which is no battery's. Check which column is read (--column "
            "voltage=NAME), its unit (--unit voltage=UNIT) and its sign."
        )
    if voltage_v.shape[1] > 1 and typical_v > _HIGHEST_CELL_V:
        warnings.append(f"its numbered voltages are about {typical_v:.3g} V, too high for cells. Are they modules?")
    if not own and (wild := (voltage_v < -typical_v / 2) | (voltage_v > 3 * max(typical_v, 2))).any():
        warnings.append(
            f"{wild.sum():,} voltages, such as {voltage_v[wild][0]:.4g} V, cannot be those of a battery at about "
            f"{typical_v:.3g} V, and are taken as missing."
        )
        voltage_v = np.where(wild, np.nan, voltage_v)
    if not own and (zeros := int((voltage_v == 0).sum())):
        warnings.append(f"{zeros:,} voltages are exactly zero, as a logger may write for a missing reading.")
    return voltage_v


def believed_temperatures(temperature_c: Floats, headings: list[str], warnings: list[str]) -> Floats | None:
    """Less what a probe that is not plugged in reads. Those that are left out are taken from `headings`."""
    if (impossible := temperature_c < -ZERO_CELSIUS_K).any():
        warnings.append(f"{impossible.sum():,} temperatures lie below absolute zero, and are taken as missing.")
        temperature_c = np.where(impossible, np.nan, temperature_c)
    low_c, high_c = np.fmin.reduce(temperature_c, axis=0), np.fmax.reduce(temperature_c, axis=0)
    dead = (high_c < _TEMPERATURES_C[0]) | (low_c > _TEMPERATURES_C[1])
    if (moving := ~dead & (high_c > low_c)).any():
        apart_k = low_c[moving].min() - high_c  # a steady hot one may be true, and must reach protection
        dead |= (high_c == low_c) & (
            (apart_k > _UNPLUGGED_K) | (low_c == _DS18B20_RESET_C) | ((low_c == 0) & (apart_k > 3))
        )
    for number in np.flatnonzero(dead)[:3]:
        warnings.append(f"{headings[number]} reads {low_c[number]:.4g} °C, as no working probe would, and is left out.")
    kept = ~dead & ~(np.isnan(low_c) & (impossible.any() or (len(headings) > 1 and dead.any())))
    headings[:] = [heading for heading, each in zip(headings, kept, strict=True) if each]
    return temperature_c[:, kept] if kept.any() else None


def doubts(time_s: Floats, current_a: Floats, voltage_v: Floats) -> Iterator[str]:
    """Reasons to think that a column or a unit is not what it was taken for."""
    largest_a, known = float(np.fmax.reduce(np.abs(current_a), initial=0)), np.isfinite(voltage_v[:, 0])
    if largest_a > _HIGHEST_A:
        yield f"its current reaches {largest_a:,.0f} A. Check its unit (--unit current=UNIT)."
    if len(time_s) > 1 and time_s[0] == time_s[-1]:
        yield "its time never moves. Check which column is read (--column time=NAME)."
    if known.sum() < 20:
        return
    volts, amps = voltage_v[known, 0], np.nan_to_num(current_a[known])
    if not np.ptp(volts) and np.ptp(amps) > 0.5 * largest_a > 0.05:
        yield "its voltage never moves, though its current does. Check which column is read (--column voltage=NAME)."


def one_way_only(read: list[str], headings: Sequence[str]) -> list[str]:
    """A doubt, if the current that is `read` is headed as of one direction, and another column as of the other."""
    return [
        f"only {one} is read, so what flows in {other} is not counted. If the battery's current is their difference, "
        "give it a column of its own."
        for one in read
        for other in headings
        if way_of(one) * way_of(other) < 0 and re.search(r"(?i)curr|amps|[(\[_]m?a\b", other)
    ][:1]


def require_one_battery(time_s: Floats, current_a: Floats, voltage_v: Floats) -> None:
    """Refuses rows that come from several batteries in turn. The current may have either sign."""
    if (known := np.isfinite(voltage_v[:, 0])).sum() < 20:
        return
    volts, amps = voltage_v[known, 0], np.nan_to_num(current_a[known])
    for count in (2, 3, 4):  # of batteries
        steps_v, own_v = np.abs(np.diff(volts)), np.abs(volts[count:] - volts[:-count])
        if np.median(steps_v) > max(10 * np.median(own_v), 0.005 * np.median(volts)):
            # Pulses on alternate rows do that too, but then each step in the voltage goes with one in the current.
            answered = abs(np.sign(np.diff(volts) * np.diff(amps)).mean()) > 0.6
            if not answered or (np.diff(time_s[known]) == 0).mean() > 0.3:
                raise InputError(
                    f"its voltage goes back and forth between {volts[-2]:.4g} and {volts[-1]:.4g} V from row to row, "
                    "as if it held several batteries. Give each its own file."
                )
