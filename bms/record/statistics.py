"""The figures of a run's summary, worked out as its blocks go by."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bms.record.table import Block
from bms.record.wording import poor_model
from cells.support.arrays import Floats
from estimators.scores import Scorer


def _number(value: float) -> float | None:
    return round(float(value), 6) if math.isfinite(value) else None


class RunStatistics:
    def __init__(self, tracks: Mapping[str, Sequence[str]], first_guess: Floats) -> None:
        """`tracks` has what each estimator tracks besides SOC."""
        self._tracks, self._scorers = tracks, {name: Scorer(first_guess) for name in tracks}
        self._last: dict[str, Floats] = {}
        self._first_s = math.nan
        self._flowing_a = self._discharged_as = self._charged_as = 0.0
        self._extremes = dict.fromkeys(("current_a", "voltage_v", "temperature_c"), (math.nan, math.nan))

    def add(self, block: Block) -> None:
        time_s = block["time_s"]
        if not self._last:
            self._first_s = time_s[0]
        dt_s = np.diff(time_s, prepend=self._last.get("time_s", time_s[0]))
        current_a = np.r_[self._flowing_a, block["current_a"]]
        current_a = current_a[np.maximum.accumulate(np.arange(len(current_a)) * np.isfinite(current_a))]
        self._flowing_a, moved_as = current_a[-1], current_a[:-1] * dt_s
        self._discharged_as += moved_as[moved_as > 0].sum()
        self._charged_as -= moved_as[moved_as < 0].sum()
        for name, (low, high) in self._extremes.items():
            values = block[name].ravel()
            self._extremes[name] = np.fmin.reduce(values, initial=low), np.fmax.reduce(values, initial=high)
        for name, scorer in self._scorers.items():
            scorer.add_voltage(block[f"voltage_est_{name}"], block["voltage_v"])
            if "soc_ref" in block:
                scorer.add(time_s, block[f"soc_est_{name}"], block[f"soc_std_{name}"], block["soc_ref"])
            else:
                scorer.invalid_estimates.add(block[f"soc_est_{name}"])
        self._last = {name: values[-1].copy() for name, values in block.items()}

    def figures(self) -> dict[str, Any]:
        return {
            "duration_s": _number(float(self._last["time_s"]) - self._first_s) if self._last else 0.0,
            "discharged_ah": _number(self._discharged_as / 3600),
            "charged_ah": _number(self._charged_as / 3600),
            "extremes": {name: list(map(_number, pair)) for name, pair in self._extremes.items()},
            **({"final_soc_ref": self._final("soc_ref")} if "soc_ref" in self._last else {}),
            **{f"final_{name}": _number(float(self._last.get(name, math.nan))) for name in ("pack_soc", "energy_wh")},
            "estimators": {
                name: {
                    "final_soc": self._final(f"soc_est_{name}"),
                    "final_soc_std": self._final(f"soc_std_{name}"),
                    **{key: _number(value) for key, value in scorer.scores().items()},
                    "tracked": {what: self._final(f"{what}_{name}") for what in self._tracks[name]},
                }
                for name, scorer in self._scorers.items()
            },
        }

    def warnings(self) -> Iterator[str]:
        """Reasons not to believe the estimates."""
        yield from poor_model(scorer.scores().get("voltage_rmse_mv") for scorer in self._scorers.values())
        for name, scorer in self._scorers.items():
            if share := scorer.invalid_estimates.share:
                yield f"{name} gave no SOC from 0 to 1 at {100 * share:.3g} % of the samples, and has no score."

    def _final(self, group: str) -> list[float | None]:
        return [_number(value) for value in self._last.get(group, ())]
