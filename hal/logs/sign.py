"""Tells the current's sign from how the voltage answers it."""

import numpy as np

from cells.support.arrays import Floats

_LEAST_ANSWER_V = 0.002


def voltage_evidence(current_a: Floats, voltage_v: Floats) -> int:
    """1 if the voltage falls as this current rises, so that discharge is positive; -1 if it rises; 0 if unclear."""
    known = np.isfinite(current_a) & np.isfinite(voltage_v)
    current_a, voltage_v = current_a[known], voltage_v[known]
    if len(current_a) < 4:
        return 0
    # Loggers may take the two readings a sample apart, so each change is measured across three intervals.
    steps = 1 + np.flatnonzero(np.abs(np.diff(current_a)[1:-1]) > 0.1 * np.abs(current_a).max())
    step_a, answer_v = current_a[steps + 2] - current_a[steps - 1], voltage_v[steps + 2] - voltage_v[steps - 1]
    votes = -(step_a * np.sign(answer_v))[np.abs(answer_v) > _LEAST_ANSWER_V]
    # Steps of noise in a resting cell's current get no answer from the voltage, and so have no say.
    if len(votes) < 0.2 * len(steps) or abs(votes.sum()) <= 0.6 * np.abs(votes).sum():
        return 0
    return int(np.sign(votes.sum()))
