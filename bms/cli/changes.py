"""Reads the --set options."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bms.pack.settings import PackSettings
from cells.support.errors import InputError, unknown
from cells.support.settings import merged, read_toml


@dataclass
class Changes:
    tuning: dict[str, Any] = field(default_factory=dict)  # by estimator
    bench: dict[str, Any] = field(default_factory=dict)
    pack: dict[str, Any] = field(default_factory=dict)


def read_changes(settings: Sequence[str] | None, estimators: Sequence[str], pack_file: Path | None = None) -> Changes:
    changes = Changes()
    if pack_file:
        PackSettings.read(pack_file)  # so that an error names the file
        changes.pack = read_toml(pack_file)
    sections = [name for name in PackSettings.model_fields if name != "format"]
    # A strategy that only some cells have can be tuned too.
    by_cell = [text.partition("=")[2].strip(" \"'") for text in settings or () if text.startswith("strategies.")]
    estimators = [*estimators, *changes.pack.get("strategies", {}).values(), *by_cell]
    for setting in settings or ():
        path, equals, text = (part.strip() for part in setting.partition("="))
        # An estimator's name may have dots of its own.
        name = next((name for name in estimators if path.startswith(f"{name}.")), path.partition(".")[0])
        if not equals or not path[len(name) + 1 :]:
            raise InputError(f"--set {setting!r}: write NAME.key=value, such as ekf.sensor_std_v=0.005.")
        change = _value(text)
        for key in reversed(path[len(name) + 1 :].split(".")):
            change = {key: change}
        if name in estimators:
            changes.tuning = merged(changes.tuning, {name: change})
        elif name == "bench":
            changes.bench = merged(changes.bench, change)
        elif name in sections:
            changes.pack = merged(changes.pack, {name: change})
        else:
            raise unknown("--set name", name, [*estimators, "bench", *sections], ", or add it with --estimator")
    return changes


def _value(text: str) -> Any:
    """A TOML value if it is one, so that "2 mV" needs no second pair of quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
