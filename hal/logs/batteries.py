"""Finds the column that says which battery a row is of, in a table that holds several."""

import re

import polars as pl

from cells.support.errors import InputError
from hal.logs.words import words_of

_WORDS = re.compile(
    "battery|batt?|pack|cell|module|string|bank|inst|instance|id|device|dev|channel|ch|slot|port|address|addr|serial|sn"
    "|mac|unit|name|bms|node|slave|source|number|num|no|nr|index|idx|通道"
)
_MOST_BATTERIES = 200


def may_name_batteries(heading: str) -> bool:
    return bool(words := words_of(heading)) and all(map(_WORDS.fullmatch, words))


def require_one(heading: str, names: pl.Series, time: pl.Series) -> None:
    """Several is where the names take turns, or where the time starts again with a new name."""
    names = names.cast(pl.String)
    count, changes = names.drop_nulls().n_unique(), (names != names.shift(1)).fill_null(False)
    if not 1 < count <= min(_MOST_BATTERIES, len(names) / 3) or names.str.contains(r"^-?\d+[.,]\d*[1-9]").any():
        return
    in_turn = changes.sum() > max(0.3 * len(names), 2 * count)
    if in_turn or (changes & (time.diff() < 0)).sum() >= max(changes.sum() / 2, 1):
        listed = names.drop_nulls().unique(maintain_order=True).head(10).to_list()
        raise InputError(
            f"it holds several batteries: {heading} is {', '.join(listed)}{' and more' * (count > 10)}. "
            f"Choose one (--sheet '{heading}={listed[0]}')."
        )
