"""Turns an estimator's attributes into plain JSON values, and back."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np


def encode(value: Any) -> Any:
    """Raises TypeError for a value that has no JSON form."""
    match value:
        case np.ndarray() if value.dtype.kind in "biuf":
            flat = value.ravel().tolist() if np.isfinite(value).all() else [encode(x) for x in value.ravel().tolist()]
            return {"array": [value.dtype.name, list(value.shape), flat]}
        case np.generic():
            return encode(value.item())
        case float() if not math.isfinite(value):
            return {"float": repr(value)}
        case None | bool() | int() | float() | str():
            return value
        case np.random.Generator() if isinstance(value.bit_generator, np.random.PCG64):
            return {"generator": value.bit_generator.state}
        case list():
            return [encode(item) for item in value]
        case tuple() if type(value) is tuple:
            return {"tuple": encode(list(value))}
        case deque():
            return {"deque": [value.maxlen, encode(list(value))]}
        case dict():
            return {"dict": encode([[key, item] for key, item in value.items()])}
    raise TypeError(type(value).__name__)


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if isinstance(value, dict):
        ((kind, content),) = value.items()
        return _DECODERS[kind](content)
    return value


def _generator(state: Any) -> np.random.Generator:
    generator = np.random.default_rng(0)
    generator.bit_generator.state = state
    return generator


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "array": lambda content: np.array(decode(content[2]), dtype=content[0]).reshape(content[1]),
    "float": float,
    "generator": _generator,
    "tuple": lambda content: tuple(decode(content)),
    "deque": lambda content: deque(decode(content[1]), content[0]),
    "dict": lambda content: dict(decode(content)),
}
