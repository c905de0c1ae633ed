"""Finds the column that says which battery a row is of, in a table that holds several."""

import re
from collections.abc import Sequence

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


def require_one(heading: str, names: pl.Series, time: pl.Series, readings: Sequence[pl.Series]) -> None:
    """Several is where the names take turns, or where the time starts again with a new name."""
    names = names.cast(pl.String)
    count, changes = names.drop_nulls().n_unique(), (names != names.shift(1)).fill_null(False)
    if not 1 < count <= min(_MOST_BATTERIES, len(names) / 3) or names.str.contains(r"^-?\d+[.,]\d*[1-9]").any():
        return
    in_turn = changes.sum() > max(0.3 * len(names), 2 * count)
    in_turn = in_turn and ((time.diff() == 0).sum() > 0.3 * len(time) or any(_go_by(names, each) for each in readings))
    if in_turn or (changes & (time.diff() < 0)).sum() >= max(changes.sum() / 2, 1):
        raise several(heading, names)


def several(heading: str, names: pl.Series) -> InputError:
    listed = names.drop_nulls().unique(maintain_order=True).head(11).to_list()
    return InputError(
        f"it holds several batteries: {heading} is {', '.join(listed[:10])}{' and more' * (len(listed) > 10)}. "
        f"Choose one (--sheet '{heading}={listed[0]}')."
    )


def _go_by(names: pl.Series, readings: pl.Series) -> bool:
    """Whether a reading is nearer to the last of its own name than to the row before. Beside a counter it is not."""
    steps = pl.DataFrame({"name": names, "value": readings}).select(
        next=pl.col("value").diff().abs().mean(), own=pl.col("value").diff().over("name").abs().mean()
    )
    return bool((steps["next"][0] or 0) > 1.2 * (steps["own"][0] or 0))
