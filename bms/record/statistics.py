"""The figures of a run's summary, worked out as its blocks go by."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bms.record.table import Block
from bms.record.wording import poor_model
from cells.limits import Limits
from cells.support.arrays import Floats
from estimators.scores import Scorer
from hal.segments import Trace

_SIGNALS = "current_a", "voltage_v", "temperature_c"


def _number(value: float) -> float | None:
    return round(float(value), 6) if math.isfinite(value) else None


def _held(values: Floats) -> Floats:
    """In each column, a missing value is the last one before it."""
    if (known := np.isfinite(values)).all():
        return values
    return np.take_along_axis(values, np.maximum.accumulate(np.arange(len(values))[:, None] * known), axis=0)


def _widened(extremes: tuple[float, float], values: Floats) -> tuple[float, float]:
    values = values.ravel()
    return np.fmin.reduce(values, initial=extremes[0]), np.fmax.reduce(values, initial=extremes[1])


class RunStatistics:
    def __init__(self, tracks: Mapping[str, Sequence[str]], first_guess: Floats, limits: Limits, parallel: int) -> None:
        """`tracks` has what each estimator tracks besides SOC."""
        self._tracks, self._scorers = tracks, {name: Scorer(first_guess) for name in tracks}
        self._dut_scorer = Scorer(np.full(1, math.nan))
        self._last: dict[str, Floats] = {}
        self._first_s = math.nan
        self._flowing_a = self._discharged_as = self._charged_as = 0.0
        self._held_v = self._lowest_v = np.full(len(first_guess), math.nan)  # each cell's
        self._discharged_j = self._charged_j = 0.0
        self._extremes = dict.fromkeys(_SIGNALS, (math.nan, math.nan))
        self._traced_s: list[float] = []  # the samples whose periods a trace has been counted for
        self._traced_extremes = dict(self._extremes)
        # Where protection would warn.
        self._warn_levels = {
            "current_a": (-1.03 * parallel * limits.max_charge_a, 1.03 * parallel * limits.max_discharge_a),
            "voltage_v": (limits.min_voltage_v - 0.02, limits.max_voltage_v + 0.02),
        }

    def add(self, block: Block) -> None:
        time_s = block["time_s"]
        if not self._last:
            self._first_s = time_s[0]
        dt_s = np.diff(time_s, prepend=self._last.get("time_s", time_s[0]))
        if self._traced_s:
            dt_s[np.isin(np.r_[self._last.get("time_s", math.nan), time_s[:-1]], self._traced_s)] = 0.0
            self._traced_s = [each for each in self._traced_s if each >= time_s[-1]]
        current_a = _held(np.r_[self._flowing_a, block["current_a"]][:, None])[:, 0]
        voltage_v = _held(np.vstack([self._held_v, block["voltage_v"]]))
        self._flowing_a, self._held_v, moved_as = current_a[-1], voltage_v[-1].copy(), current_a[:-1] * dt_s
        self._count(moved_as, np.nan_to_num(moved_as * voltage_v[:-1].sum(axis=1)), block["voltage_v"])
        self._extremes = {name: _widened(pair, block[name]) for name, pair in self._extremes.items()}
        for name, scorer in self._scorers.items():
            scorer.add_voltage(block[f"voltage_est_{name}"], block["voltage_v"])
            if "soc_ref" in block:
                scorer.add(time_s, block[f"soc_est_{name}"], block[f"soc_std_{name}"], block["soc_ref"])
            else:
                scorer.invalid_estimates.add(block[f"soc_est_{name}"], block[f"soc_std_{name}"])
        if "dut_soc" in block:
            soc, true_soc = block["dut_soc"][:, None], block["pack_soc_ref"][:, None]
            self._dut_scorer.add(time_s, soc, soc * math.nan, true_soc)
        self._last = {name: values[-1].copy() for name, values in block.items()}

    def add_trace(self, trace: Trace) -> None:
        self._traced_s.append(trace.time_s[0])
        self._count(*trace.moved(), trace.signal("voltage_v"))
        self._traced_extremes = {
            name: _widened(pair, trace.signal(name)) for name, pair in self._traced_extremes.items()
        }

    def figures(self) -> dict[str, Any]:
        return {
            "duration_s": _number(float(self._last["time_s"]) - self._first_s) if self._last else 0.0,
            "discharged_ah": _number(self._discharged_as / 3600),
            "charged_ah": _number(self._charged_as / 3600),
            "discharged_wh": _number(self._discharged_j / 3600) if np.isfinite(self._held_v).all() else None,
            "charged_wh": _number(self._charged_j / 3600) if np.isfinite(self._held_v).all() else None,
            "extremes": {
                name: list(map(_number, _widened(pair, np.array(self._traced_extremes[name]))))
                for name, pair in self._extremes.items()
            },
            "lowest_voltage_v": list(map(_number, self._lowest_v)),
            **({"final_soc_ref": self._final("soc_ref")} if "soc_ref" in self._last else {}),
            **{f"final_{name}": _number(float(self._last.get(name, math.nan))) for name in ("pack_soc", "energy_wh")},
            "estimators": {
                name: {
                    "final_soc": self._final(f"soc_est_{name}"),
                    "final_soc_std": [None if std and std < 0 else std for std in self._final(f"soc_std_{name}")],
                    **{key: _number(value) for key, value in scorer.scores().items()},
                    "tracked": {what: self._final(f"{what}_{name}") for what in self._tracks[name]},
                }
                for name, scorer in self._scorers.items()
            },
            **({"dut": self._dut_figures()} if "dut_soc" in self._last else {}),
        }

    def warnings(self) -> Iterator[str]:
        """Limits that only the truth shows to be broken, and reasons not to believe the estimates."""
        for name, levels in self._warn_levels.items():
            what, unit = ("the current", "A") if name == "current_a" else ("a cell", "V")
            for way, level, true, read in zip(
                (-1, 1), levels, self._traced_extremes[name], self._extremes[name], strict=True
            ):
                if way * true > way * level >= way * read:
                    yield (
                        f"Between samples {what} reached {true:.4g} {unit}, which is beyond its limit. Protection saw "
                        "none of that. Shorten bench.period_s to test it."
                    )
        yield from poor_model(scorer.scores().get("voltage_rmse_mv") for scorer in self._scorers.values())
        for name, scorer in self._scorers.items():
            if share := scorer.invalid_estimates.share:
                yield f"{name} gave no SOC from 0 to 1 at {100 * share:.3g} % of the samples, and has no score."
            if share := scorer.invalid_estimates.negative_std_share:
                yield (
                    f"{name} gave a negative soc_std at {100 * share:.3g} % of the samples, so its uncertainty has no "
                    "score. A method that has none should give NaN."
                )

    def _dut_figures(self) -> dict[str, Any]:
        scores = {key: _number(value) for key, value in self._dut_scorer.scores().items()}
        return {"final_soc": [_number(float(self._last["dut_soc"]))], "final_soc_std": [None], **scores}

    def _count(self, moved_as: Floats, moved_j: Floats, voltage_v: Floats) -> None:
        self._discharged_as += moved_as[moved_as > 0].sum()
        self._charged_as -= moved_as[moved_as < 0].sum()
        self._discharged_j += moved_j[moved_as > 0].sum()
        self._charged_j -= moved_j[moved_as < 0].sum()
        self._lowest_v = np.fmin(self._lowest_v, np.fmin.reduce(voltage_v, axis=0))

    def _final(self, group: str) -> list[float | None]:
        return [_number(value) for value in self._last.get(group, ())]
