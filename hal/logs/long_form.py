"""Turns a table with a row for each reading of each sensor into one with a column for each sensor."""

import os
import re

import polars as pl

from cells.support.errors import InputError
from hal.logs import batteries
from hal.logs.layout import Layout, layout_of_names
from hal.logs.options import ReadOptions
from hal.logs.records import read_seconds
from hal.logs.table import Table, whole

_MOST_VALUES = 5 * 10**7
_TOGETHER_S = 0.2  # readings this close are of one poll, if the sensors are read far less often


def pivoted(table: Table, options: ReadOptions) -> Table:
    """Each reading holds until its sensor's next, since such logs often record only the changes."""
    time, (name, value, unit) = table.layout.all_of("time")[0], table.layout.long_form()
    assert name is not None
    assert value is not None
    wanted = sorted({time.index, name, value, value if unit is None else unit})
    labels = [
        n for n, each in enumerate(table.layout.headings) if n not in wanted and batteries.may_name_batteries(each)
    ]
    wanted = sorted(wanted + labels)
    rows = pl.concat([piece.select(pl.exclude("spill")) for piece in table.pieces(wanted)])
    rows = rows.with_columns(pl.col(pl.String).str.strip_chars(" \t\"'"))
    times, form = read_seconds(rows[str(time.index)], time)
    rows = rows.with_columns(
        time=times, name=pl.col(str(name)).cast(pl.String), value=pl.col(str(value)).cast(pl.String)
    )
    if unit is not None:
        written = pl.col(str(unit)).cast(pl.String).replace("", None).drop_nulls().first().over("name")
        # Where a sensor's unit changes, each value keeps its own.
        own_unit = pl.col(str(unit)).cast(pl.String).replace("", None)
        changes = (own_unit != written).any().over("name")
        rows = rows.with_columns(
            name=pl.col("name") + pl.when(~changes).then(" (" + written + ")").fill_null(""),
            value=pl.col("value") + pl.when(changes).then(" " + own_unit).fill_null(""),
        )
    rows = rows.filter(pl.col("time").is_not_null(), pl.col("name") != "")
    for index in labels:
        label = pl.col(str(index)).cast(pl.String)
        if rows.select(label.n_unique().over("name").is_between(2, pl.len().over("name") / 3).any()).item():
            raise batteries.several(table.layout.headings[index], rows[str(index)].cast(pl.String))
    steps = rows.select(pl.col("time").diff().over("name")).to_series()
    if form != "dates" and (steps < 0).any() and (steps > 0).any():
        raise InputError(f"{time.heading} starts again, so its readings cannot be put in order. Split the file there.")
    rows = rows.sort("time", maintain_order=True)
    names = rows["name"].unique(maintain_order=True).to_list()
    # What every name begins with, such as a device's, tells nothing of any one.
    prefix = re.sub(r"[^\W_]*$", "", os.path.commonprefix(names)) if names[1:] and not options.columns else ""  # noqa: RUF071
    time_heading = time.heading if form == "numbers" else "Time (s)"
    headings = [time_heading, *(each.removeprefix(prefix) for each in names)]
    own = options.model_copy(update={"columns": {key: each for key, each in options.columns.items() if key != "time"}})
    used = sorted({column.index for column in layout_of_names(headings, own).columns} - {0})
    rows = rows.filter(pl.col("name").is_in([names[index - 1] for index in used]))
    if form != "numbers" and (rows.select(pl.col("time").diff().over("name")).to_series().median() or 0) > 1:  # type: ignore[operator]
        new = pl.col("time").diff().fill_null(_TOGETHER_S) >= _TOGETHER_S
        rows = rows.with_columns(time=pl.when(new).then(pl.col("time")).forward_fill())
    if rows["time"].n_unique() * len(used) > _MOST_VALUES:
        raise InputError(f"with a column for each sensor it would hold over {_MOST_VALUES:,} values. Split it.")
    frame = rows.select(pl.col("time").unique(maintain_order=True))
    for index in used:
        readings = rows.filter(pl.col("name") == names[index - 1]).unique("time", keep="last")
        frame = frame.join(
            readings.select("time", pl.col("value").alias(f"#{index}")), "time", "left", maintain_order="left"
        )
    layout = Layout.of([time_heading, *(headings[index] for index in used)], own)
    frame = frame.fill_null(strategy="forward")
    container = f"{table.container}, a row for each sensor"
    warnings = [*table.warnings, *_fallen_silent(rows)]
    return Table(container, layout, whole([(frame, 1)]), place="time", separator=table.separator, warnings=warnings)


def _fallen_silent(rows: pl.DataFrame) -> list[str]:
    time = pl.col("time")
    sensors = rows.group_by("name", maintain_order=True).agg(last=time.max(), longest=time.diff().max())
    silent = sensors.filter(pl.col("last").max() - pl.col("last") > 50 * pl.col("longest"))
    return [f"{name} stops long before the end, and its last reading is held." for name in silent["name"].head(3)]
