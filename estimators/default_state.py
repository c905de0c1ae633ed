"""The `default` estimator's saved state, and its migration from format 1."""

import base64
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cells.support.arrays import Floats
from cells.support.errors import InputError
from estimators.kernels.bank.mixture import MOST, STATES
from estimators.kernels.bank.state import AS_FILED, MISMATCHED, WORN, Bank

_LOWER = np.tril_indices(STATES)
_HEADS = ("kind", "label", "log_weight", "scale")
_NUMBERS = len(_HEADS) + STATES + len(_LOWER[0])  # in a hypothesis
_MISFIT = "the saved state does not fit: it is damaged, or is of another cell model."


def _doubles(bank: Bank, memory: Floats) -> list[Floats]:
    """All that lasts, but for the hypotheses. Each is a view, with a row for each cell."""
    records = [each.view(np.float64).reshape(len(each), -1) for each in (bank.cells, bank.windows)]
    return [memory, *records, bank.nominal, bank.past_response, bank.state_variance, bank.state_sum, bank.decay]


def packed(bank: Bank, memory: Floats) -> str:
    """Little-endian doubles, then each cell's hypotheses in single precision, deflated and in Base64."""
    parts = bank.hypotheses[:, :MOST]
    heads = [parts[name][..., None] for name in _HEADS]
    singles = np.concatenate([*heads, parts["mean"], parts["covariance"][..., _LOWER[0], _LOWER[1]]], axis=-1)
    singles[parts["kind"] == 0] = 0
    content = np.hstack(_doubles(bank, memory)).astype("<f8").tobytes() + singles.astype("<f4").tobytes()
    return base64.b64encode(zlib.compress(content, 1)).decode()


def unpack(text: Any, bank: Bank, memory: Floats) -> None:
    """Kernels do not check their indices, so nothing is changed unless all of it fits."""
    views, n_cells = _doubles(bank, memory), len(memory)
    edges = np.cumsum([view.shape[1] for view in views])
    double_bytes, single_bytes = 8 * n_cells * edges[-1], 4 * n_cells * MOST * _NUMBERS
    try:
        inflater = zlib.decompressobj()
        content = inflater.decompress(base64.b64decode(text, validate=True), double_bytes + single_bytes + 1)
    except (TypeError, ValueError, zlib.error):
        raise InputError(_MISFIT) from None
    if len(content) != double_bytes + single_bytes or not inflater.eof:
        raise InputError(_MISFIT)
    singles = np.frombuffer(content[double_bytes:], "<f4").reshape(n_cells, MOST, -1)
    if not (np.isfinite(singles).all() and np.isin(singles[..., 0], (0, AS_FILED, WORN, MISMATCHED)).all()):
        raise InputError(_MISFIT)
    doubles = np.frombuffer(content[:double_bytes], "<f8").reshape(n_cells, -1)
    for view, saved in zip(views, np.hsplit(doubles, edges[:-1]), strict=True):
        view[...] = saved
    parts = bank.hypotheses[:, :MOST]
    for column, name in enumerate(_HEADS):
        parts[name] = singles[..., column]
    parts["mean"], triangles = np.split(singles[..., len(_HEADS) :], [STATES], axis=-1)
    for rows, columns in (_LOWER, _LOWER[::-1]):
        parts["covariance"][..., rows, columns] = triangles


class Learnt(NamedTuple):
    """What is kept of a state in format 1. Each array has a row for each cell."""

    model_state: Floats
    soc_variance: Floats
    inverse_capacity: Floats
    inverse_capacity_variance: Floats


def from_format_1(values: Mapping[str, Any], bank: Bank) -> Learnt:
    """A hypothesis was rows of its log weight and kind, its mean, and its covariance. Six errors ended its state."""
    n_cells, states = bank.nominal.shape
    nominal, notes, parts = (np.asarray(values.get(name)) for name in ("nominal", "notes", "hypotheses"))
    shapes = nominal.shape, notes.shape, parts.shape[:1] + parts.shape[2:]
    if shapes != ((n_cells, states), (n_cells, 9), (n_cells, states + 8, states + 6)) or not all(
        np.isfinite(each).all() for each in (nominal, notes, parts)
    ):
        raise InputError(_MISFIT)
    weights = np.exp(np.minimum(parts[:, :, 0, 0], 0)) * (parts[:, :, 0, 1] != 0)
    gains, variances = parts[:, :, 1, -5], parts[:, :, -5, -5]
    gain = (weights * gains).sum(axis=1)
    variance = (weights * (variances + (gains - gain[:, None]) ** 2)).sum(axis=1)
    return Learnt(nominal, np.abs(notes[:, 1]), 1 + gain, np.abs(variance))
