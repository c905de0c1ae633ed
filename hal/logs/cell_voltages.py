"""Makes cell voltages of a table's numbered columns, which may be unused, signed or measured from ground."""

from collections.abc import Sequence

import numpy as np

from cells.support.arrays import Floats
from hal.logs.choice import adds_up

_NOTHING_V, _UNUSED_BELOW_V, _UNUSED_ABOVE_V = 0.005, 0.1, 6.5


def of_each_cell(
    values_v: Floats, headings: Sequence[str], whole_v: Floats | None
) -> tuple[Floats, list[str], list[str]]:
    """The voltages, the headings of those that are cells, and what was made of the rest in words."""
    notes = []
    empty = np.asarray(~(np.abs(values_v) > _UNUSED_BELOW_V).any(axis=0))
    if not empty.all():  # a shorted cell reads next to nothing too, but still answers the current
        empty &= np.array([not _answers(each, values_v[:, empty.argmin()]) for each in values_v.T])
    constant = (values_v == values_v[0]).all(axis=0)
    unused = empty | (constant & (values_v[0] > _UNUSED_ABOVE_V) & ~constant.all())  # such as 65,535 mV
    # Between used ones it may be a dead cell, unless the rest make up the pack.
    last = np.logical_and.accumulate(unused[::-1])[::-1]
    if unused.any() and whole_v is not None and adds_up(np.abs(values_v[:, ~unused]), whole_v):
        last |= unused & ~(empty & (np.abs(_typical(values_v)) > _NOTHING_V))
    unused = last
    if unused.any() and not unused.all():
        names = [heading for heading, each in zip(headings, unused, strict=True) if each]
        notes.append(
            f"{_some(names)} never read as a cell, and {'are' if names[1:] else 'is'} taken as unused. "
            "A shorted cell would read the same."
        )
        values_v, headings = values_v[:, ~unused], [each for each in headings if each not in names]
    # A cell that is truly reversed is nowhere near the size of the others.
    marked = (values_v < -1) & (-values_v > 0.75 * np.fmax.reduce(np.abs(values_v), axis=1, keepdims=True))
    if marked.any() and (whole_v is None or adds_up(np.abs(values_v), whole_v)):
        notes.append(
            "some cell voltages are negative, as a logger may mark a cell that is balancing. The sign is dropped."
        )
        values_v = np.where(marked, -values_v, values_v)
    steps_v = np.diff(_typical(values_v), prepend=0.0)
    if len(steps_v) > 1 and 1 < steps_v.min() <= steps_v.max() < min(1.5 * steps_v.min(), 5):
        notes.append(f"{_some(headings)} rise by a cell each, so they are taken as measured from the pack's negative.")
        values_v = np.diff(values_v, axis=1, prepend=0.0)
    return values_v, list(headings), notes


def _answers(values_v: Floats, live_v: Floats) -> bool:
    known = np.isfinite(values_v) & np.isfinite(live_v)
    own_v, other_v = np.diff(values_v[known]), np.diff(live_v[known])
    return bool(
        np.abs(own_v).max(initial=0) > 2 * _NOTHING_V
        and abs(own_v @ other_v) > 0.8 * np.linalg.norm(own_v) * np.linalg.norm(other_v)
    )


def _typical(values: Floats) -> Floats:
    return np.array([np.median(each[known]) if (known := np.isfinite(each)).any() else np.nan for each in values.T])


def _some(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) < 4 else f"{names[0]} to {names[-1]}"
