"""Sorts settings such as `ekf.soc_noise` by whose they are: those of --set, and those of a study."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bms.pack.estimation import name_of
from bms.pack.settings import PackSettings, read_pack_file
from cells.support.errors import InputError, located, unknown
from cells.support.settings import merged, read_toml


@dataclass
class Changes:
    tuning: dict[str, Any] = field(default_factory=dict)  # by estimator
    bench: dict[str, Any] = field(default_factory=dict)
    pack: dict[str, Any] = field(default_factory=dict)

    def add(self, path: str, value: Any, estimators: Sequence[str]) -> None:
        name = _named_in(path, estimators) or path.partition(".")[0]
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
    changes, given = Changes(), estimators
    if pack_file:
        changes.pack = read_pack_file(pack_file)
    # A strategy that only some cells have can be tuned too.
    in_file = read_toml(pack_file).get("strategies", {}) if pack_file else {}
    found = dict(changes.pack.get("strategies", {}))
    by_cell = [text.partition("=")[2].strip(" \"'") for text in settings or () if text.startswith("strategies.")]
    estimators = [*estimators, *in_file.values(), *by_cell]
    estimators = list(dict.fromkeys([*estimators, *map(name_of, estimators)]))
    for setting in settings or ():
        name = _named_in(setting, estimators) or ""  # a path may hold an = of its own
        key, equals, text = setting[len(name) :].partition("=")
        path, text = (name + key).strip(), text.strip()
        if not equals or not path.partition(".")[2]:
            raise InputError(f"--set {setting!r}: write NAME.key=value, such as ekf.sensor_std_v=0.005.")
        with located("--set"):
            changes.add(path, _value(text), estimators)
    for number, written in in_file.items():  # a path there starts from the file's folder, so its name is longer
        if written in changes.tuning and written not in given:
            changes.tuning[found[number]] = changes.tuning.pop(written)
    return changes


def _named_in(path: str, estimators: Sequence[str]) -> str | None:
    """An estimator's name may have dots of its own."""
    return max((name for name in estimators if path.startswith(f"{name}.")), key=len, default=None)


def _value(text: str) -> Any:
    """A TOML value if it is one, so that "2 mV" needs no second pair of quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
