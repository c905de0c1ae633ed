"""The pack manager, the loop that joins it to a bench and a scenario, and the record that the loop leaves."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bms.pack.manager import PackManager, Status
    from bms.record.result import Result
    from bms.record.summary import Summary
    from bms.runtime.runs import monitor, replay, run
    from bms.studies.comparison import Comparison, compare
    from cells.support.events import Event

__all__ = ["Comparison", "Event", "PackManager", "Result", "Status", "Summary", "compare", "monitor", "replay", "run"]

# Imported on first use, so that `bms --help` need not wait for numpy and numba.
_HOMES = {
    "Comparison": "bms.studies.comparison",
    "Event": "cells.support.events",
    "PackManager": "bms.pack.manager",
    "Result": "bms.record.result",
    "Status": "bms.pack.manager",
    "Summary": "bms.record.summary",
    "compare": "bms.studies.comparison",
    "monitor": "bms.runtime.runs",
    "replay": "bms.runtime.runs",
    "run": "bms.runtime.runs",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bms' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
