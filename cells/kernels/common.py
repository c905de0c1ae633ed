"""What the models have in common."""

import math

from cells.support.arrays import Floats
from cells.support.constants import ROOM_TEMPERATURE_C, ZERO_CELSIUS_K
from cells.support.jit import subroutine


@subroutine
def segment(knots: Floats, value: float) -> int:
    """The knot below `value`, or the nearest that has another after it."""
    low, high = 0, len(knots) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if knots[middle] <= value:
            low = middle
        else:
            high = middle
    return low


@subroutine
def asinh(value: float) -> float:
    """The plain formula. The C library's spends time on digits that no voltage has."""
    return math.copysign(math.log(abs(value) + math.sqrt(1.0 + value * value)), value)


@subroutine
def kelvin(temperature_c: float) -> float:
    """The bounds keep a wild temperature reading from overflowing."""
    return min(max(temperature_c, -60.0), 150.0) + ZERO_CELSIUS_K


@subroutine
def arrhenius(activation_k: float, temperature_c: float) -> float:
    """A(T) = exp(Ea / R × (1 / T - 1 / 298.15 K)), the factor on a resistance that is stated at room temperature."""
    if activation_k == 0.0:
        return 1.0
    return math.exp(activation_k * (1.0 / kelvin(temperature_c) - 1.0 / (ROOM_TEMPERATURE_C + ZERO_CELSIUS_K)))


@subroutine
def soc_drawn(capacity_ah: float, coulombic_efficiency: float, current_a: float, dt_s: float) -> float:
    """η i dt / Q, where η is 1 on discharge."""
    drawn = current_a * dt_s / (3600.0 * capacity_ah)
    return drawn * coulombic_efficiency if drawn < 0.0 else drawn
