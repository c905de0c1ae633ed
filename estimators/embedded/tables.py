"""A circuit cell's tables, resampled to fit a microcontroller's flash."""

import math
from dataclasses import dataclass

import numpy as np

from cells import Cell
from cells.support.arrays import Floats

_MOST_BYTES = 1510  # of knots and values. The code takes most of the rest of 8 kB
_CLOSE_ENOUGH_V = 2e-4
_MOST_KNOTS = 65  # on one axis, which a search then halves six times
_LARGEST_COUNT = 65535  # of an unsigned short
_LEAST_GAP = 1e-6  # between knots, which must still differ as floats
CURVE, CIRCUIT, TEMPERATURE = AXES = "curve_socs", "circuit_socs", "temperatures_c"


@dataclass(frozen=True)
class Column:
    """One parameter on the cell model's own grid."""

    name: str
    soc_axis: str
    values: Floats  # (temperature, SOC)
    volts_per_unit: float  # what an error in it does to the voltage at 1C

    @property
    def varies(self) -> tuple[bool, bool]:
        """With temperature, and with SOC."""
        by_temperature, by_soc = (np.ptp(self.values, axis=axis).max() > 1e-9 * self.values.max() for axis in (0, 1))
        return bool(by_temperature), bool(by_soc)


@dataclass(frozen=True)
class StoredTable:
    """A parameter is `counts` × `unit`. With no counts, it is the constant `unit`."""

    soc_axis: str
    unit: float
    counts: Floats | None = None  # (temperature, SOC), with one row if it does not vary with temperature


@dataclass(frozen=True)
class Tables:
    axes: dict[str, Floats]
    stored: dict[str, StoredTable]
    knees_a: list[float]  # each RC pair's saturation current, or 0
    error_v: float  # the most that resampling and rounding move any one term of the voltage, at 1C


def resample(cell: Cell) -> Tables:
    """Knots are added where the error is largest against the model's own, until it is negligible or flash is full."""
    socs, temperatures_c, columns, knees_a = _columns(cell)
    points = {CURVE: socs, CIRCUIT: socs, TEMPERATURE: temperatures_c}
    kept = {axis: [0, len(points[axis]) - 1] for axis in AXES}
    model_error_v = columns["error_v"].values
    varying = [column for column in columns.values() if any(column.varies)]
    distinct = {column.values.tobytes(): column for column in varying}  # equal tables are stored once
    shapes = [(column.soc_axis, column.varies[0]) for column in distinct.values()]
    errors_v = {axis: _errors_v(varying, axis, points[axis], kept[axis]) for axis in AXES}
    while True:
        scores = {axis: (errors_v[axis] > _CLOSE_ENOUGH_V) * errors_v[axis] / model_error_v for axis in AXES}
        # A temperature costs a row of every table, so it must be asked for while there is room.
        scores[TEMPERATURE] = 4 * scores[TEMPERATURE]
        fitting = [axis for axis in AXES if scores[axis].any() and _has_room(shapes, kept, axis)]
        if not fitting:
            break
        axis = max(fitting, key=lambda axis: scores[axis].max())
        kept[axis] = sorted([*kept[axis], int(scores[axis].max(axis=int(axis == TEMPERATURE)).argmax())])
        errors_v[axis] = _errors_v(varying, axis, points[axis], kept[axis])

    stored, lost_v = {}, np.zeros_like(model_error_v)
    for name, column in columns.items():
        stored[name] = table = _store(column, kept)
        values = table.unit * (np.ones((1, 1)) if table.counts is None else table.counts)
        if values.shape[0] > 1:
            values = _interpolate(values.T, temperatures_c, kept[TEMPERATURE]).T
        if values.shape[1] > 1:
            values = _interpolate(values, socs, kept[column.soc_axis])
        if "error" not in name:
            lost_v = np.maximum(lost_v, column.volts_per_unit * abs(values - column.values))
    # What was lost is one more error of the model, which the filter must allow for.
    nearest = abs(socs[:, None] - socs[kept[CIRCUIT]]).argmin(axis=1)
    lost_near_v = np.array([np.sqrt(np.mean(lost_v[:, nearest == knot] ** 2)) for knot in nearest])
    if lost_near_v.max() > _CLOSE_ENOUGH_V:
        stored["error_v"] = _store(Column("error_v", CIRCUIT, np.hypot(model_error_v, lost_near_v), 0.0), kept)
    in_range = (socs >= 0) & (socs <= 1)
    return Tables({axis: points[axis][kept[axis]] for axis in AXES}, stored, knees_a, float(lost_v[:, in_range].max()))


def _columns(cell: Cell) -> tuple[Floats, Floats, dict[str, Column], list[float]]:
    """The slowest RC pair comes last, as the filter estimates its current. A cell with none gets one of 0 ohm."""
    from cells.kernels import circuit as kernels

    assert cell.circuit
    model = cell.circuit.compile(cell.capacity_ah, cell.coulombic_efficiency, cell.model_error.voltage_v)
    distinct = np.diff(model.soc_knots, prepend=-1) > _LEAST_GAP
    warmer = np.diff(model.temperature_knots_c, prepend=-1e3) > 100 * _LEAST_GAP
    socs, temperatures_c = model.soc_knots[distinct], model.temperature_knots_c[warmer]
    grid, one_c = np.moveaxis(model.grid[warmer][:, distinct], -1, 0), cell.capacity_ah
    saturation_v = math.asinh(one_c / model.saturation_current_a) if model.saturation_current_a else 0.0
    columns = [
        Column("ocv_v", CURVE, np.maximum(grid[kernels.OCV], 0.0), 1.0),
        Column("hysteresis_v", CURVE, grid[kernels.HYSTERESIS], 1.0),
        Column("charge_hysteresis_v", CURVE, grid[kernels.HYSTERESIS_CHARGE], 1.0),
        Column("r0_ohm", CIRCUIT, grid[kernels.R0], one_c),
        Column("r0_charge_ohm", CIRCUIT, grid[kernels.R0_CHARGE], one_c),
        Column("saturation_v", CIRCUIT, grid[kernels.SATURATION], saturation_v),
        Column("error_v", CIRCUIT, grid[kernels.ERROR], 0.05),
        Column("ocv_error_v", CIRCUIT, cell.model_error.ocv_v.on_grid(socs, temperatures_c), 0.01),
    ]
    pairs = list(grid[kernels.FIRST_PAIR :].reshape(-1, 3, *grid.shape[1:]))
    pairs = sorted(pairs, key=lambda pair: pair[1].mean()) or [np.multiply.outer([0, 1, 0], np.ones_like(grid[0]))]
    for number, (r_ohm, tau_s, _) in enumerate(pairs, start=1):
        columns.append(Column(f"r{number}_ohm", CIRCUIT, r_ohm, one_c))
        columns.append(Column(f"tau{number}_s", CIRCUIT, tau_s, one_c * r_ohm.mean() / (math.e * tau_s.mean())))
    knees_a = [float(knee_a[0, 0]) for _, _, knee_a in pairs]
    return socs, temperatures_c, {column.name: column for column in columns}, knees_a


def _interpolate(values: Floats, points: Floats, kept: list[int]) -> Floats:
    """From the kept points back to all of them, along the last axis."""
    place = np.interp(points, points[kept], np.arange(len(kept)))
    below = np.minimum(place.astype(int), len(kept) - 2)
    return np.asarray(values[..., below] + (place - below) * (values[..., below + 1] - values[..., below]))


def _errors_v(columns: list[Column], axis: str, points: Floats, kept: list[int]) -> Floats:
    """The largest of any column, as (temperature, SOC), from keeping only these points of one axis."""
    volts = np.array([each.values * each.volts_per_unit * (axis in (each.soc_axis, TEMPERATURE)) for each in columns])
    volts = volts.swapaxes(1, 2) if axis == TEMPERATURE else volts
    errors_v = abs(_interpolate(volts[..., kept], points, kept) - volts).max(axis=0)
    return np.asarray(errors_v.T if axis == TEMPERATURE else errors_v)


def _has_room(shapes: list[tuple[str, bool]], kept: dict[str, list[int]], grown: str) -> bool:
    """For one more knot on the axis `grown`."""
    knots = {axis: len(kept[axis]) + (axis == grown) for axis in AXES}
    values = sum(knots[axis] * (knots[TEMPERATURE] if by_temperature else 1) for axis, by_temperature in shapes)
    return knots[grown] <= _MOST_KNOTS and 4 * sum(knots.values()) + 2 * values <= _MOST_BYTES


def _store(column: Column, kept: dict[str, list[int]]) -> StoredTable:
    if not any(column.varies):
        return StoredTable(column.soc_axis, float(column.values[0, 0]))
    values = column.values[kept[TEMPERATURE] if column.varies[0] else [0]][:, kept[column.soc_axis]]
    decade = 10.0 ** math.floor(math.log10(column.values.max() / _LARGEST_COUNT))
    unit = next(step * decade for step in (1, 2, 5, 10, 20) if values.max() <= step * decade * _LARGEST_COUNT)
    return StoredTable(column.soc_axis, unit, np.round(values / unit))
