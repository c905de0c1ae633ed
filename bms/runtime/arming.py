"""What must hold before current may flow in real cells. Where none can, the same findings are warnings."""

import math
from collections.abc import Iterator

from bms.pack.manager import PackManager
from cells import Cell, InputError
from hal import BenchInfo

_LONGEST_PERIOD_S = 10.0
# The slowest trips take five periods, in which the current may move a twentieth of the capacity.
_PERIODS_TO_TRIP, _MOST_SOC = 5, 0.05
_START_ERROR = 0.15  # of a SOC that a user states
_UNRESTED_V = 0.05
_LFP_PLATEAU_V, _NICKEL_HALF_FULL_V = (3.2, 3.4), 3.5


def require_armed(what: str, cell: Cell, arm: bool) -> None:
    """What it takes to make current flow in real cells, whether by a bench or by an inverter."""
    if not arm:
        raise InputError(f"{what} can make current flow in real cells. To allow that, arm it (--arm).")
    if cell.limits.inferred:
        raise InputError(
            f"{cell.name}: {', '.join(cell.limits.inferred)} were only inferred, not given. Before driving real cells, "
            "give the datasheet's limits to `bms fit --datasheet`, or write them into the cell file and remove "
            "them from `inferred`."
        )


def describe_armed(cell: Cell, bench: BenchInfo) -> str:
    """What a person should check before current flows."""
    limits, (coldest_c, hottest_c) = cell.limits, cell.limits.charging_range_c
    heat = f"{limits.min_temperature_c:g} to {limits.max_temperature_c:g} °C ({coldest_c:g} to {hottest_c:g} to charge)"
    return (
        f"ARMED: {bench.series}s{bench.parallel}p {cell.name}, {cell.capacity_ah:g} Ah, on {bench.name}. Each cell: "
        f"{limits.min_voltage_v:g} to {limits.max_voltage_v:g} V, {limits.max_discharge_a:g} A out, "
        f"{limits.max_charge_a:g} A in, {heat if bench.sensors else 'NO TEMPERATURE SENSOR'}. "
        f"Watchdog: {'yes' if bench.watchdog else 'NONE in the hardware, so a lost link leaves the current on'}. "
        f"Contactor: {'yes' if bench.contactor else 'NONE'}."
    )


def check_period(manager: PackManager, peak_a: float, refuse: bool) -> Iterator[str]:
    """Samples must come often enough for the rules, at the largest current that will be asked for."""
    bench, one_c = manager.bench, manager.sensors.current.one_c_a
    by_current_s = 3600 * _MOST_SOC * one_c / (_PERIODS_TO_TRIP * peak_a) if peak_a else math.inf
    most_s = manager.settings.arming.max_period_s or min(by_current_s, _LONGEST_PERIOD_S)
    if (period_s := max(bench.period_s, bench.refresh_s)) > most_s * (1 + 1e-6):
        under = f" at {peak_a:.3g} A" if most_s == by_current_s else ""
        yield _refused_or_warned(
            f"{bench.name} reads a channel only every {round(period_s, 3):g} s, so a trip can take "
            f"{round(_PERIODS_TO_TRIP * period_s, 3):g} s. Protection needs a period of {most_s:.3g} s or less{under}.",
            "Shorten the bench's period, or accept that delay with --set arming.max_period_s.",
            refuse,
        )


def check_resting_voltage(manager: PackManager, start_soc: float, refuse: bool, resumed: bool = False) -> Iterator[str]:
    """The cells' first voltages must fit the cell file at `start_soc`, which is NaN if nobody has stated it."""
    cell, volts = manager.cell, manager.sensors.voltages
    if not manager.settings.arming.check_resting_voltage:
        return
    voltage_v = float(volts.held.mean())
    if math.isnan(start_soc):
        on_plateau = _LFP_PLATEAU_V[0] < volts.lowest[0] <= volts.highest[0] < _LFP_PLATEAU_V[1]
        if on_plateau and cell.ocv_v(0.5) > _NICKEL_HALF_FULL_V and manager.bench.real:
            yield (
                f"At {voltage_v:.3f} V these are either nearly empty {cell.name} cells or LFP cells, which that cell "
                "file would overcharge. Make sure of the chemistry."
            )
        return
    margin_v = manager.settings.tolerance.ocv_v + cell.hysteresis_v() + _UNRESTED_V
    # Near an end, a cell that has just been worked may be anywhere up to its limit.
    low, high = start_soc - _START_ERROR, start_soc + _START_ERROR
    low_v = float(cell.ocv_v(low)) - margin_v if low > 0 else cell.limits.plausible_v[0]
    high_v = float(cell.ocv_v(high)) + margin_v if high < 1 else cell.limits.plausible_v[1]
    if not low_v <= voltage_v <= high_v:
        advice, unless = "Check the cell file and --start-soc", "If both are right,"
        if resumed:
            advice, unless = "The run left them at that SOC, so they seem to have been used or changed", "If not,"
        yield _refused_or_warned(
            f"The cells rest at {voltage_v:.3f} V, but {cell.name} at {start_soc:.0%} rests at about "
            f"{float(cell.ocv_v(start_soc)):.3f} V. {advice}.",
            f"{unless} let the cells rest, or --set arming.check_resting_voltage=false.",
            refuse,
        )


def _refused_or_warned(finding: str, way_out: str, refuse: bool) -> str:
    if refuse:
        raise InputError(f"{finding} {way_out}")
    return finding
