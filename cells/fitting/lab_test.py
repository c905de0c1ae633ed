"""One cell's measurements, as the fit takes them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cells.support.arrays import Floats
from cells.support.errors import InputError

_FEWEST_ROWS = 30
_DISTINCT_TEMPERATURES_K = 6.0


class TooShortError(InputError):
    """A test or a log has too few readings to learn anything from."""


@dataclass(frozen=True)
class LabTest:
    """One cell's measurements, as `cells.fit` takes them. Each array is (samples,), and a missing reading is NaN.

    Attributes:
        name: What messages call it.
        time_s: Times that never fall.
        current_a: Positive on discharge.
        voltage_v: At the cell's terminals.
        temperature_c: The cell's, if it was measured.
        soc_ref: A reference SOC as a fraction, if there is one.
    """

    name: str
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats | None = None
    soc_ref: Floats | None = None


@dataclass(frozen=True)
class Trial:
    """A test with no gaps in its inputs. Only its voltage may be NaN."""

    name: str
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats  # NaN until it is known
    first_hysteresis: float = 0.0

    @classmethod
    def of(cls, test: LabTest) -> Self:
        time_s = np.array(test.time_s, dtype=float)
        given = (test.current_a, test.voltage_v, test.temperature_c, test.soc_ref)
        columns = [
            np.full(time_s.shape, np.nan) if values is None else np.array(values, dtype=float) for values in given
        ]
        if time_s.ndim != 1 or any(values.shape != time_s.shape for values in columns):
            raise InputError(
                f"{test.name}: time, current, voltage, temperature and soc_ref must be 1-D and equally long."
            )
        if not np.all(np.diff(time_s) >= 0):
            raise InputError(f"{test.name}: time must be complete and must not run backwards.")
        current_a, voltage_v, temperature_c, soc = columns
        if (rows := int(np.sum(np.isfinite(current_a) & np.isfinite(voltage_v)))) < _FEWEST_ROWS:
            raise TooShortError(
                f"{test.name} has {rows} rows with current and voltage. A fit needs {_FEWEST_ROWS} or more."
            )
        # A voltage says nothing about the circuit unless its current is known.
        voltage_v[~np.isfinite(current_a) | ~np.isfinite(voltage_v)] = np.nan
        if (known := np.isfinite(soc)).any():
            soc = np.interp(time_s, time_s[known], soc[known])
        return cls(test.name, time_s, held(current_a, 0.0), voltage_v, held(temperature_c, 25.0), soc)

    @property
    def drawn_ah(self) -> Floats:
        """The net charge drawn before each sample."""
        return np.concatenate([[0.0], np.cumsum(self.current_a[:-1] * np.diff(self.time_s)) / 3600])

    def within(self, from_s: float, to_s: float) -> Self:
        """With no voltages outside these times from its start. The current before them still sets the state."""
        elapsed_s = self.time_s - self.time_s[0]
        voltage_v = np.where((from_s <= elapsed_s) & (elapsed_s <= to_s), self.voltage_v, np.nan)
        if np.isfinite(voltage_v).sum() < _FEWEST_ROWS:
            raise InputError(
                f"{self.name} lasts {elapsed_s[-1]:g} s, and has too few rows from {from_s:g} to {to_s:g} s."
            )
        return replace(self, voltage_v=voltage_v)

    def part(self, rows: slice) -> Self:
        names = ("time_s", "current_a", "voltage_v", "temperature_c", "soc")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})


def temperature_groups(trials: Sequence[Trial]) -> Floats:
    """The distinct temperatures at which the tests were run."""
    means_c = np.sort([trial.temperature_c.mean() for trial in trials])
    groups = np.split(means_c, 1 + np.flatnonzero(np.diff(means_c) > _DISTINCT_TEMPERATURES_K))
    return np.array([group.mean() for group in groups]).round(1)


def held(values: Floats, default: float) -> Floats:
    """Fill each gap with the reading before it, and a gap at the start with the first reading."""
    known = np.isfinite(values)
    if not known.any():
        return np.full(len(values), default)
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), np.argmax(known)))]
