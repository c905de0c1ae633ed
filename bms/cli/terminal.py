"""Prints for people. Text from a user's file is never read as markup or as a control sequence."""

import re

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from bms.record.wording import Table

out = Console(highlight=False, markup=False, emoji=False)
err = Console(highlight=False, markup=False, emoji=False, stderr=True)


def plain(text: str, style: str = "") -> Text:
    return Text(
        re.sub(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", lambda match: repr(match[0])[1:-1], text), style
    )


def say(text: str, style: str = "", console: Console = err) -> None:
    console.print(plain(text, style), soft_wrap=True)


def drawn(table: Table) -> RichTable:
    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_header=any(table.headings))
    for heading in table.headings:
        grid.add_column(plain(heading), overflow="fold")
    for row in table.rows:
        grid.add_row(*map(plain, row))
    return grid


def show(table: Table) -> None:
    if table.rows:
        out.print()
        out.print(drawn(table))
