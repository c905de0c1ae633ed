"""Sorts settings such as `ekf.soc_noise` by whose they are: those of --set, and those of a study."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bms.pack.settings import PackSettings, read_pack_file
from cells.support.errors import InputError, located, unknown
from cells.support.settings import merged


@dataclass
class Changes:
    tuning: dict[str, Any] = field(default_factory=dict)  # by estimator
    bench: dict[str, Any] = field(default_factory=dict)
    pack: dict[str, Any] = field(default_factory=dict)

    def add(self, path: str, value: Any, estimators: Sequence[str]) -> None:
        # An estimator's name may have dots of its own.
        name = next((name for name in estimators if path.startswith(f"{name}.")), path.partition(".")[0])
        sections = [name for name in PackSettings.model_fields if name != "format"]
        for key in reversed(path[len(name) + 1 :].split(".")):
            value = {key: value}
        if name in estimators:
            self.tuning = merged(self.tuning, {name: value})
        elif name == "bench":
            self.bench = merged(self.bench, value)
        elif name in sections:
            self.pack = merged(self.pack, {name: value})
        else:
            raise unknown(
                "name to set", name, [*estimators, "bench", *sections], ", or add it as an estimator (--estimator)"
            )


def read_changes(settings: Sequence[str] | None, estimators: Sequence[str], pack_file: Path | None = None) -> Changes:
    changes = Changes()
    if pack_file:
        PackSettings.read(pack_file)  # so that an error names the file
        changes.pack = read_pack_file(pack_file)
    # A strategy that only some cells have can be tuned too.
    by_cell = [text.partition("=")[2].strip(" \"'") for text in settings or () if text.startswith("strategies.")]
    estimators = [*estimators, *changes.pack.get("strategies", {}).values(), *by_cell]
    for setting in settings or ():
        path, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or not path.partition(".")[2]:
            raise InputError(f"--set {setting!r}: write NAME.key=value, such as ekf.sensor_std_v=0.005.")
        with located("--set"):
            changes.add(path, _value(text), estimators)
    return changes


def _value(text: str) -> Any:
    """A TOML value if it is one, so that "2 mV" needs no second pair of quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
