"""Finds a table's header, and chooses the column for each quantity."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from cells.support.errors import InputError, unknown
from hal.logs.headings import Column, is_unit, name_and_unit, recognise, squeezed
from hal.logs.options import ReadOptions

MOST_COLUMNS = 20_000


@dataclass(frozen=True)
class Layout:
    headings: list[str]
    columns: list[Column]

    @classmethod
    def of(cls, headings: Sequence[str], options: ReadOptions) -> "Layout":
        if len(headings) > MOST_COLUMNS:
            raise InputError(f"it has {len(headings):,} columns, and a log may have {MOST_COLUMNS:,}.")
        tidy = [" ".join(heading.split()).lstrip("~") for heading in headings]
        named = [column for role, names in options.columns.items() for column in _named(tidy, role, names)]
        taken = {column.index for column in named}
        found = [recognise(index, heading) for index, heading in enumerate(tidy) if index not in taken]
        return cls(
            tidy, named + [each for each in found if each and each.role.removeprefix("cell_") not in options.columns]
        )

    def all_of(self, role: str) -> list[Column]:
        """The surest first."""
        return sorted(
            (each for each in self.columns if each.role == role), key=lambda each: (each.rank, each.number or 0)
        )

    def best(self, role: str) -> list[Column]:
        found = self.all_of(role)
        return [each for each in found if each.rank == found[0].rank]

    def lacks(self, profile: bool) -> list[str]:
        roles = {column.role.removeprefix("cell_") for column in self.columns}
        roles |= {"voltage", *["current"] * ("power" in roles)} if profile else set()
        return [role for role in ("time", "current", "voltage") if role not in roles]

    def with_units(self, below: Sequence[str], options: ReadOptions) -> "Layout | None":
        """The layout with the row below the header taken as its units, if that is what it holds."""
        entries = [entry.strip().strip("[]()") for entry in below]
        if (
            not any(map(is_unit, filter(None, entries)))
            or sum(bool(re.match(r"[-+.]?\d", each)) for each in entries) > 1
        ):
            return None
        units = [*entries, *[""] * len(self.headings)]
        merged = [
            f"{heading} [{unit}]" if unit and not name_and_unit(heading)[1] else heading
            for heading, unit in zip(self.headings, units, strict=False)
        ]
        return Layout.of(merged, options)


def _named(headings: Sequence[str], role: str, names: str | Sequence[str]) -> Iterable[Column]:
    names = [names] if isinstance(names, str) else names
    for number, name in enumerate(names, start=1):
        # A heading may be named with its unit or without.
        places = [index for index, each in enumerate(headings) if squeezed(each) == squeezed(name)]
        for index in places or [
            index for index, each in enumerate(headings) if name_and_unit(each)[0] == squeezed(name)
        ]:
            several = len(names) > 1
            kind = "cell_voltage" if role == "voltage" and several else role
            yield Column(
                index, headings[index], kind, 0, number if several else None, name_and_unit(headings[index])[1]
            )


class NoHeader(InputError):
    """Keeps the row that came nearest, to say what it lacks."""

    def __init__(self, nearest: Layout | None, options: ReadOptions) -> None:
        self.nearest = nearest
        if nearest is None:
            needs = "a time, and a current or a power" if options.profile else "a time, a current and a voltage"
            super().__init__(
                f"this is not a log that can be read: no row near its top names {needs}. Name "
                "the columns (--column time=NAME), or for a CAN log, give the bench file that maps it (--bench)."
            )
            return
        role, headings = nearest.lacks(options.profile)[0], list(filter(None, nearest.headings))
        if named := options.columns.get(role):
            super().__init__(str(unknown(f"{role} column", named if isinstance(named, str) else named[0], headings)))
        else:
            super().__init__(
                f"no {role} column is found. Name it (--column {role}=NAME) among {', '.join(headings):.300}."
            )


def find_header(rows: Iterable[tuple[int, Sequence[str]]], options: ReadOptions) -> tuple[int, Layout]:
    """The key and the layout of the first row that names all that a log needs."""
    nearest = None
    for key, row in rows:
        if len(row) < 2 or sum(bool(re.match(r"\W*[^\W\d]", entry)) for entry in row[:50]) < 2:
            continue
        layout = Layout.of(row, options)
        if not (lacking := layout.lacks(options.profile)):
            for role, names in options.columns.items():
                for name in [names] if isinstance(names, str) else names:
                    if not list(_named(layout.headings, role, name)):
                        raise unknown(f"{role} column", name, layout.headings)
            return key, layout
        if len(row) > 2 and len(lacking) < (len(nearest.lacks(options.profile)) if nearest else 3):
            nearest = layout
    raise NoHeader(nearest, options)
