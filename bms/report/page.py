"""The page that every report shares."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2

from bms.record.wording import Table
from cells.support.files import write_atomically

TEMPLATES = Path(__file__).parent / "templates"
pages = jinja2.Environment(loader=jinja2.FileSystemLoader(TEMPLATES), autoescape=True, auto_reload=False)
parts: Any = pages.get_template("parts.html").module  # its macros, which give HTML with users' text escaped


def footnote(credit: str = "", release: str = "") -> str:
    return f"bms-emulator {release or version('bms-emulator')}. {credit}"


@dataclass
class Page:
    title: str
    subtitle: str
    verdict: str
    good: bool
    reason: str = ""
    headlines: Sequence[tuple[str, str]] = ()
    warnings: Sequence[str] = ()
    sections: list[Table | dict[str, Any]] = field(default_factory=list)  # tables and figures, in order
    footnote: str = ""
    mark: str = ""  # before the verdict, in place of a tick or a cross

    def write(self, path: Path) -> None:
        from plotly.offline import get_plotlyjs

        title = f"{self.title}: {self.verdict}"
        write_atomically(path, pages.get_template("page.html").render(page=self, title=title, plotly=get_plotlyjs()))
