"""The pack's values that a mapping can send, by their names in [send.signals]."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cells.support.arrays import Floats
from hal.broadcast import native
from hal.broadcast.report import PackReport
from hal.devices.can_map import HIGHEST, LOWEST, PACK
from hal.devices.can_signal import MOST_LIKELY_A
from hal.devices.can_signal_writer import Sense
from hal.devices.mapping import PLAUSIBLE


class Value(NamedTuple):
    unit: str  # empty for a plain number
    read: Callable[[PackReport], float | Floats]
    sense: Sense = Sense()
    direction: str = ""  # of the current in which it is positive, if it has one
    is_limit: bool = False


def _over(reduce: Callable[[Floats], float], values: Floats) -> float:
    """Not known unless all are."""
    return float(reduce(values)) if len(values) and not np.isnan(values).any() else math.nan


_CELL, _HEAT, _TOTAL = Sense(PLAUSIBLE["voltage"]), Sense(PLAUSIBLE["temperature"]), Sense((0.5, math.inf))
_SOC, _ALLOWANCE = Sense((-1, 101)), Sense(rounding=-1, is_allowance=True)

MEASURED = {
    "current": Value("A", lambda r: r.current_a, Sense((-MOST_LIKELY_A, MOST_LIKELY_A)), "discharge"),
    "power": Value("W", lambda r: r.current_a * r.voltage_v, direction="discharge"),
    PACK: Value("V", lambda r: r.voltage_v, _TOTAL),
    "bus_voltage": Value("V", lambda r: r.voltage_v if r.contactor_closed else 0.0),
    "cell_voltage": Value("V", lambda r: r.cell_voltage_v, _CELL),
    LOWEST: Value("V", lambda r: _over(np.min, r.cell_voltage_v), _CELL),
    HIGHEST: Value("V", lambda r: _over(np.max, r.cell_voltage_v), _CELL),
    "mean_cell_voltage": Value("V", lambda r: _over(np.mean, r.cell_voltage_v), _CELL),
    "min_cell_number": Value("", lambda r: _over(lambda v: int(v.argmin()) + 1, r.cell_voltage_v), _TOTAL),
    "max_cell_number": Value("", lambda r: _over(lambda v: int(v.argmax()) + 1, r.cell_voltage_v), _TOTAL),
    "temperature": Value("degC", lambda r: r.temperature_c, _HEAT),
    "min_temperature": Value("degC", lambda r: _over(np.min, r.temperature_c), _HEAT),
    "max_temperature": Value("degC", lambda r: _over(np.max, r.temperature_c), _HEAT),
    "mean_temperature": Value("degC", lambda r: _over(np.mean, r.temperature_c), _HEAT),
}
NUMBERS = MEASURED | {
    "soc": Value("%", lambda r: 100 * r.soc, _SOC),
    "cell_soc": Value("%", lambda r: 100 * r.cell_soc, _SOC),
    "min_cell_soc": Value("%", lambda r: 100 * _over(np.min, r.cell_soc), _SOC),
    "max_cell_soc": Value("%", lambda r: 100 * _over(np.max, r.cell_soc), _SOC),
    "soh": Value("%", lambda r: 100 * min(r.capacity, 1.0), _SOC),
    "energy": Value("Wh", lambda r: r.energy_wh),
    "capacity": Value("Ah", lambda r: r.capacity * r.capacity_ah),
    "remaining_capacity": Value("Ah", lambda r: r.soc * r.capacity * r.capacity_ah),
    "series": Value("", lambda r: len(r.cell_voltage_v)),
    "discharge_current_limit": Value("A", lambda r: r.discharge_limit_a, _ALLOWANCE, "discharge", True),
    "charge_current_limit": Value("A", lambda r: r.charge_limit_a, _ALLOWANCE, "charge", True),
    "discharge_power_limit": Value("W", lambda r: r.discharge_limit_w, _ALLOWANCE, "discharge", True),
    "charge_power_limit": Value("W", lambda r: r.charge_limit_w, _ALLOWANCE, "charge", True),
    "discharge_voltage_limit": Value("V", lambda r: r.discharge_limit_v, Sense(rounding=1), is_limit=True),
    "charge_voltage_limit": Value("V", lambda r: r.charge_limit_v, _TOTAL._replace(rounding=-1), is_limit=True),
}


def _any_of(raised: Sequence[str], wanted: Sequence[str]) -> bool:
    return any(name in wanted for name in raised) if wanted else bool(raised)


# Each takes the rules that it is about, too.
CONDITIONS: dict[str, Callable[[PackReport, Sequence[str]], bool]] = {
    "trip": lambda r, rules: _any_of(r.trips, rules),
    "warning": lambda r, rules: _any_of(r.warnings, rules),
    "discharge_allowed": lambda r, rules: r.discharge_limit_a > 0,
    "charge_allowed": lambda r, rules: r.charge_limit_a > 0,
    "contactor_closed": lambda r, rules: r.contactor_closed,
    "balancing": lambda r, rules: bool(r.balancing.any()),
}
NAMES = (*NUMBERS, *CONDITIONS, "state", "cell_balancing")


def rule_names() -> list[str]:
    """Our own frames have a flag for each."""
    signals = (signal.name for signal in native.load()["PackState"].signals)
    return sorted({name[5:].replace("_", "-") for name in signals if name.startswith(("Trip_", "Warn_"))})


def as_sensors(temperature_c: Floats, count: int) -> Floats:
    """The pack's sensors as `count` of them. One that stands for several gives the hottest, or one that has failed."""
    if len(temperature_c) in (0, count):
        return temperature_c if len(temperature_c) else np.full(count, math.nan)
    starts = np.arange(count) * len(temperature_c) // count
    hottest, coldest = np.maximum.reduceat(temperature_c, starts), np.minimum.reduceat(temperature_c, starts)
    return np.where(coldest == -math.inf, coldest, hottest)
