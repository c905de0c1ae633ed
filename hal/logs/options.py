"""What a user can say about a log, where its content does not."""

from typing import Literal

from pydantic import Field, field_validator

from cells.support.errors import unknown
from cells.support.settings import Settings
from hal.logs.headings import ROLES, UNITS, unit_of


class ReadOptions(Settings):
    columns: dict[str, str | tuple[str, ...]] = {}  # headings, by role  # noqa: RUF012
    units: dict[str, str] = {}  # by role  # noqa: RUF012
    positive: Literal["charge", "discharge"] | None = None
    sheet: str | None = None  # of a workbook, a struct of a MATLAB file, a file in an archive, or COLUMN=VALUE
    series: int | None = Field(default=None, ge=1, le=10_000)  # of a log with only the pack's voltage
    profile: bool = False

    @field_validator("columns", "units")
    @classmethod
    def _check_roles(cls, given: dict[str, object]) -> dict[str, object]:
        for role in given.keys() - set(ROLES):
            raise unknown("quantity", role, ROLES)
        return given

    @field_validator("units")
    @classmethod
    def _check_units(cls, given: dict[str, str]) -> dict[str, str]:
        for role, unit in given.items():
            if role in UNITS and unit_of(role, unit) is None:
                raise unknown(f"unit of {role}", unit, UNITS[role])
        return given
