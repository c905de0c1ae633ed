"""Fills in what `bms run --resume` was not given, from the record."""

from pathlib import Path
from typing import Any

import cells
import scenarios
from bms.runtime.resume import InterruptedRun
from cells.support.errors import located
from cells.support.settings import merged
from estimators.c.paths import NamedPath


class Recorded:
    """The settings of the run in a folder. With no folder, each is the usual default."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._settings = folder, InterruptedRun(folder).settings if folder else {}
        self.estimators: list[str] | None = self._settings.get("estimator")

    def scenario(self) -> scenarios.Scenario:
        if source := self._settings.get("scenario_file"):
            return scenarios.load(source)
        keys = {key: value for key, value in self._settings["scenario"].items() if key != "format"}
        if "script" in keys:
            raise cells.InputError(
                f"{self._folder} is the run of a script that was not loaded from a file. Name a file that sets it as "
                "`scenario`, or resume it from Python with bms.run(..., resume=FOLDER)."
            )
        with located(self._folder):
            return scenarios.Scenario(**keys)

    def cell(self) -> cells.Cell | None:
        with located(self._folder):
            return cells.Cell.parse(self._settings["cell"]) if self._folder else None

    def bench(self, given: str | None) -> tuple[str, dict[str, Any]]:
        """The bench to open, and its keys. Given only a new address, it keeps its other keys."""
        if not self._folder:
            return given or "sim", {}
        keys = {**self._settings["bench"], "folder": self._settings.get("bench_folder", ".")}
        kind = keys.pop("kind", "")
        if not (given or kind):
            raise cells.InputError(f"{self._folder} does not say which bench to open. Name it (--bench).")
        if given in (None, kind):
            return kind, keys
        if given and given.startswith(f"{kind}:"):
            return given, {key: value for key, value in keys.items() if key != "address"}
        return str(given), {key: keys.get(key) or None for key in ("series", "parallel", "seed", "realistic")}

    def filled(self, keywords: dict[str, Any], out: Path | None) -> dict[str, Any]:
        """Those of `bms.run`."""
        if not self._folder:
            return keywords
        settings, files = self._settings, self._settings.get("c_files", {})
        # C is where the record says, unless it has been moved, with the folder, to where its name now leads.
        paths = {name: NamedPath(name, file["path"]) for name, file in files.items() if Path(file["path"]).exists()}
        return {
            **keywords,
            "estimator": [paths.get(each, each) for each in keywords["estimator"]],
            **{key: settings.get(key) for key in ("start_soc", "initial_soc") if keywords[key] is None},
            **{key: settings.get(f"{key}_file") for key in ("state", "junit") if keywords[key] is None},
            "tuning": merged(settings["estimators"], keywords["tuning"]),
            "pack": merged(settings["pack"], keywords["pack"]),
            "resume": self._folder,
            "out": out,
        }
