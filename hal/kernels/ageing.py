"""Cells that lose capacity and gain resistance with throughput, time and heat.

    fade = k_cycle ∫ F(T) d(cycles) + k_calendar √(∫ F(T)² d(years))
    F(T) = exp(Ea / R × (1 / 298.15 K - 1 / T))

A cycle moves the cell file's capacity out and in. Capacity falls by `fade`, and resistance rises in proportion.
"""

import math

from cells.kernels.common import arrhenius
from cells.support.jit import kernel
from cells.support.records import Records
from hal.kernels.string import SimulatedCell

_YEAR_S, _MOST_FADE = 365.25 * 86400, 0.9


class Wear:
    """One cell's rates, and how far it has aged."""

    fade_per_as: float
    fade_in_first_year: float
    activation_k: float
    resistance_per_fade: float
    cycle_fade: float
    years: float
    fade: float


@kernel
def age(cells: Records, wears: Records, dt_s: float) -> None:
    """Each cell keeps its SOC."""
    for n in range(len(cells)):
        cell: SimulatedCell = cells[n]
        wear: Wear = wears[n]
        speed = 1.0 / arrhenius(wear.activation_k, cell.temperature_c)
        wear.cycle_fade += speed * wear.fade_per_as * abs(cell.current_a) * dt_s
        wear.years += speed * speed * dt_s / _YEAR_S
        fade = min(wear.cycle_fade + wear.fade_in_first_year * math.sqrt(wear.years), _MOST_FADE)
        # As ratios, since a fault may change the same factors.
        cell.capacity *= (1.0 - fade) / (1.0 - wear.fade)
        cell.resistance *= (1.0 + wear.resistance_per_fade * fade) / (1.0 + wear.resistance_per_fade * wear.fade)
        wear.fade = fade
