"""Finds a voltage reading that stays the same when it should have changed."""

import math

from bms.pack.kernels.survey import Finding
from bms.pack.sensing.channels import Channels
from bms.pack.sensing.current import Current
from bms.pack.sensing.response import Response
from cells import Cell
from cells.support.arrays import Floats

TRIP_V, MOST_REPEATS = 0.04, 100
# Even on LFP's plateau, 8 points of charge change a reading that has steps of 1 mV and has been changing often.
_MOST_CHARGE, _FINE_STEP_V, _COARSEST_STEP_V = 0.08, 0.001, 0.02
_OFFSET_RATE = 1 / 100  # a smaller current that nobody commanded may be its sensor's offset
_TAPER, _EXCUSED_CHARGE, _MOVING_V = 0.95, 0.02, 0.005


class StuckVoltage:
    """It passes the voltages to their channels, with what the load should have done to them."""

    def __init__(self, cell: Cell, voltages: Channels, current: Current, response: Response) -> None:
        self._voltages, self._current, self._response = voltages, current, response
        # The least that a cell's voltage should move, for each 1C and for its whole capacity.
        self._drop_v = cell.resistance_ohm() * cell.capacity_ah
        self._slope_v = float(cell.ocv_v(0.8) - cell.ocv_v(0.4)) / 0.4
        self._expected_v = self._charge_rate = self._excused = 0.0

    def finding(self) -> Finding:
        """The change that a reading has missed, in V. Missed charge and lost noise count on the same scale."""
        voltages = self._voltages
        (still, still_cell), (repeats, repeating_cell) = voltages.still, voltages.frozen
        return max(voltages.stuck, (TRIP_V * still, still_cell), (TRIP_V * repeats / MOST_REPEATS, repeating_cell))

    def take(self, voltage_v: Floats, time_s: float, dt_s: float, bleed_a: Floats | None) -> None:
        voltages, current = self._voltages, self._current
        rate, before, drawn = self._response.rate, self._response.previous_rate, 0.0
        if not self._tapering(-rate, dt_s):
            self._expected_v -= self._drop_v * (rate - before) + self._slope_v * before * dt_s / 3600
            if abs(before) > _OFFSET_RATE or abs(current.commanded_a) > 0:
                drawn = before * dt_s / 3600
        step_v = voltages.resolution if _FINE_STEP_V < voltages.resolution <= _COARSEST_STEP_V else _FINE_STEP_V
        most_charge = _MOST_CHARGE * step_v / _FINE_STEP_V
        if bleed_a is not None:
            voltages.history.still[:] += bleed_a / current.one_c_a * dt_s / 3600 / most_charge
        voltages.take(voltage_v, time_s, self._expected_v, drawn / most_charge)

    def _tapering(self, charge_rate: float, dt_s: float) -> bool:
        """Whether a charger may be holding the voltage still. Its current must then keep falling to new lows."""
        asked_rate = -self._current.commanded_a / self._current.one_c_a
        if charge_rate <= 0:
            self._charge_rate = self._excused = 0.0
        elif charge_rate < _TAPER * self._charge_rate:
            as_asked = not math.isnan(asked_rate) and charge_rate >= _TAPER * asked_rate
            self._charge_rate, self._excused = charge_rate, 0.0 if as_asked else _EXCUSED_CHARGE
        elif _TAPER * charge_rate > self._charge_rate:
            self._excused = 0.0
            if not self._charge_rate or self.finding()[0] < _MOVING_V:  # or each passing cloud would be a new taper
                self._charge_rate = charge_rate
        self._excused -= max(charge_rate, 0.0) * dt_s / 3600
        return self._excused > 0
