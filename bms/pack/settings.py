"""The keys of a pack file: a user's changes to how the pack manager works."""

from typing import Annotated

from bms.pack.contactor import ContactorSettings
from bms.pack.guard import RuleSettings
from cells.support.settings import Settings, format_version


class PackSettings(Settings):
    format: Annotated[int, format_version(1)] = 1
    contactor: ContactorSettings = ContactorSettings()
    protection: dict[str, RuleSettings] = {}  # noqa: RUF012
