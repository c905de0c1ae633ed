"""Finds a table's header, and chooses the column for each quantity."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from cells.support.errors import InputError, unknown
from hal.logs.headings import Column, is_unit, name_and_unit, recognise, squeezed
from hal.logs.options import ReadOptions
from hal.logs.words import BY_SUM_ONLY, BY_WORDS

MOST_COLUMNS = 20_000
# The columns of a table with a row for each sensor: its name, its reading, and their unit.
_LONG_FORM = (
    "entityid|entity|(sensor|signal|metric|parameter|variable|field|tag|channel)(name|id)?|name|key|topic|pid|measurement",
    "value|state|val|reading|payload|mean",
    "units?|unitofmeasurement",
)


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
        settled = set(options.columns)
        if options.profile and "power" in {*settled, *options.units} and "current" not in options.units:
            settled.add("current")  # which would be played in its place
        return cls(tidy, named + [each for each in found if each and each.role.removeprefix("cell_") not in settled])

    def all_of(self, role: str) -> list[Column]:
        """The surest first."""
        return sorted(
            (each for each in self.columns if each.role == role), key=lambda each: (each.rank, each.number or 0)
        )

    def lacks(self, profile: bool, worst_rank: int = BY_SUM_ONLY - 1) -> list[str]:
        roles = {column.role.removeprefix("cell_") for column in self.columns if column.rank <= worst_rank}
        roles |= {"voltage", *["current"] * ("power" in roles)} if profile else set()
        return [role for role in ("time", "current", "voltage") if role not in roles]

    def long_form(self) -> list[int | None]:
        """The indices of the sensor's name, the reading and the unit. Where several would do, the surest."""
        names = list(map(squeezed, self.headings))
        return [
            next(
                (
                    index
                    for each in re.split(r"\|(?![^(]*\))", patterns)
                    for index, name in enumerate(names)
                    if re.fullmatch(each, name)
                ),
                None,
            )
            for patterns in _LONG_FORM
        ]

    def is_long(self, profile: bool) -> bool:
        lacking = self.lacks(profile)
        return "current" in lacking and "time" not in lacking and None not in self.long_form()[:2]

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


def _named(headings: Sequence[str], role: str, names: str | Sequence[str]) -> list[Column]:
    places = [index for name in ([names] if isinstance(names, str) else names) for index in _places(headings, name)]
    several = len(places) > 1 and not (isinstance(names, str) and not re.fullmatch(r"\d+-\d+", names))
    kind = "cell_voltage" if role == "voltage" and several else role
    return [
        Column(index, headings[index], kind, 0, number if several else None, _unit(role, headings[index]), named=True)
        for number, index in enumerate(places, start=1)
    ]


def _places(headings: Sequence[str], name: str) -> list[int]:
    """A heading may be named with its unit or without, or by its number from 1, or in a range such as 4-9."""
    numbers = re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", name)
    if numbers and (numbers[2] or name not in headings):
        first, last = int(numbers[1]), int(numbers[2] or numbers[1])
        return list(range(first - 1, last)) if 0 < first <= last <= len(headings) else []
    whole = [index for index, each in enumerate(headings) if squeezed(each) == squeezed(name)]
    return whole or [index for index, each in enumerate(headings) if name_and_unit(each)[0] == squeezed(name)]


def _unit(role: str, heading: str) -> str:
    known = recognise(0, heading)
    return known.unit if known and known.role.endswith(role) else name_and_unit(heading)[1]


class NoHeader(InputError):
    """Keeps the row that came nearest, to say what it lacks."""

    def __init__(self, nearest: Layout | None, options: ReadOptions) -> None:
        self.nearest = nearest
        if nearest is None:
            needs = "a time, and a current or a power" if options.profile else "a time, a current and a voltage"
            super().__init__(
                f"this is not a log that can be read: no row near its top names {needs}. Name the columns (--column "
                "time=NAME), or number them if it has no header (--column time=1). For a CAN log, give the bench file "
                "that maps it (--bench)."
            )
            return
        role, headings = nearest.lacks(options.profile)[0], list(filter(None, nearest.headings))
        either = role == "current" and options.profile and role not in options.columns
        role = "power" if either else role
        if named := options.columns.get(role):
            super().__init__(str(unknown(f"{role} column", named if isinstance(named, str) else named[0], headings)))
        else:
            listed = ", ".join(each[:80] for each in headings[:60]) + f" and {len(headings) - 60:,} more" * (
                len(headings) > 60
            )
            what, flags = role, f"--column {role}=NAME"
            if either:
                what, flags = "current or power", f"--column current=NAME or {flags}"
            super().__init__(f"no {what} column is found. Name it ({flags}) among {listed}.")


def layout_of_names(headings: Sequence[str], options: ReadOptions) -> Layout:
    """Of a table whose header is not in doubt."""
    layout = Layout.of(headings, options)
    if layout.is_long(options.profile):
        return layout
    if layout.lacks(options.profile):
        raise NoHeader(layout if headings else None, options)
    for role, names in options.columns.items():
        for name in [names] if isinstance(names, str) else names:
            if not _places(layout.headings, name):
                raise unknown(f"{role} column", name, layout.headings)
    return layout


def find_header(rows: Iterable[tuple[int, Sequence[str]]], options: ReadOptions) -> tuple[int, Layout]:
    """The key and the layout of the first row that has a listed name for all that a log needs.

    Failing that, it is the row with the most headings that are known by their words. A preamble has such words too.
    """
    nearest, by_words = None, list[tuple[int, int, Sequence[str]]]()
    for key, row in rows:
        lettered = sum(bool(re.match(r"\W*[^\W\d]", entry)) for entry in row[:50])
        if lettered < max(2, sum(bool(re.match(r"\W*\d", entry)) for entry in row[:50]) * bool(by_words)):
            continue
        layout = Layout.of(row, options)
        if not layout.lacks(options.profile, BY_WORDS - 1):
            return key, layout_of_names(row, options)
        if not (lacking := layout.lacks(options.profile)) or layout.is_long(options.profile):
            by_words.append((len(layout.columns) * (not lacking), -key, row))
        elif len(row) > 2 and len(lacking) < (len(nearest.lacks(options.profile)) if nearest else 3):
            nearest = layout
    if by_words:
        _, key, row = max(by_words, key=lambda each: each[:2])
        return -key, layout_of_names(row, options)
    raise NoHeader(nearest, options)
