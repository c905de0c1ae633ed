"""The single-particle model. docs/cells.md has its equations.

Diffusion is linear, so each particle is kept as its modes. The mean is SOC. Each other mode follows the current with
a lag, as an RC pair does, which makes a step of any length exact.
"""

import math
from typing import NamedTuple

from cells.kernels import model as interface
from cells.kernels.common import arrhenius, asinh, kelvin, segment, soc_drawn
from cells.support.arrays import Floats
from cells.support.constants import FARADAY_C_PER_MOL, GAS_CONSTANT_J_PER_MOL_K
from cells.support.jit import implements, large_subroutine, subroutine

_MOST_BEYOND_V = 0.5  # how far a potential goes on past the end of its table
_LEAST_END_SLOPE_V = 1.0
_LEAST_ROOM = 0.002  # of an electrode's sites, so that the exchange current never reaches zero


class ElectrodeModel(NamedTuple):
    full: float  # the stoichiometry in a full cell
    window: float  # its change for each unit of SOC
    exchange_a: float  # twice the exchange current, over √(x (1 - x))
    activation_k: float
    soc_per_a: Floats  # how far each mode puts the surface ahead of the mean
    potential_v: Floats  # rows of stoichiometry and volts


class ParticleModel(NamedTuple):
    capacity_ah: float
    state_scale: Floats
    needs_current: Floats
    coulombic_efficiency: float
    resistance_ohm: float
    taus_s: Floats
    negative: ElectrodeModel
    positive: ElectrodeModel
    error_v: Floats  # rows of SOC and volts


@subroutine
def _interpolate(table: Floats, at: float) -> tuple[float, float, float]:
    """The value at the nearest point of the table, the slope there, and how far `at` lies beyond the table."""
    inside = min(max(at, table[0, 0]), table[0, -1])
    below = segment(table[0], inside)
    slope = (table[1, below + 1] - table[1, below]) / (table[0, below + 1] - table[0, below])
    return table[1, below] + slope * (inside - table[0, below]), slope, at - inside


@large_subroutine
def _potential(electrode: ElectrodeModel, soc: float) -> tuple[float, float]:
    """The potential where the stoichiometry is that of `soc`, and its slope in SOC."""
    value_v, slope, beyond = _interpolate(electrode.potential_v, electrode.full + electrode.window * (soc - 1.0))
    if beyond != 0.0:
        slope = min(slope, -_LEAST_END_SLOPE_V)
        easing = 1.0 / (1.0 + abs(slope * beyond) / _MOST_BEYOND_V)
        value_v, slope = value_v + slope * beyond * easing, slope * easing * easing
    return value_v, slope * electrode.window


@large_subroutine
def _at_surface(
    electrode: ElectrodeModel, way: float, state: Floats, current_a: float, temperature_c: float, slope: Floats
) -> float:
    """This electrode's share of the terminal voltage. `way` is 1 for the positive one. Adds its slopes to `slope`."""
    soc = state[0]
    for mode in range(len(electrode.soc_per_a)):
        soc -= electrode.soc_per_a[mode] * state[1 + mode]
    potential_v, per_soc = _potential(electrode, soc)
    per_soc *= way

    # Butler-Volmer, with equal transfer coefficients. Either electrode's overpotential works against the current.
    exact = electrode.full + electrode.window * (soc - 1.0)
    filled = min(max(exact, _LEAST_ROOM), 1.0 - _LEAST_ROOM)
    sites = filled * (1.0 - filled)
    drive = current_a * arrhenius(electrode.activation_k, temperature_c) / (electrode.exchange_a * math.sqrt(sites))
    thermal_v = 2.0 * GAS_CONSTANT_J_PER_MOL_K * kelvin(temperature_c) / FARADAY_C_PER_MOL
    if filled == exact:
        per_soc += thermal_v * drive / math.sqrt(1.0 + drive * drive) * (0.5 - filled) / sites * electrode.window

    slope[0] += per_soc
    for mode in range(len(electrode.soc_per_a)):
        slope[1 + mode] -= electrode.soc_per_a[mode] * per_soc
    return way * potential_v - thermal_v * asinh(drive)


@implements(interface.advance, ParticleModel)
def _advance(
    model: ParticleModel, state: Floats, dt_s: float, current_a: float, temperature_c: float, decay: Floats
) -> None:
    for mode in range(len(model.taus_s)):
        decay[1 + mode] = math.exp(-dt_s / model.taus_s[mode])
        state[1 + mode] = current_a + decay[1 + mode] * (state[1 + mode] - current_a)
    state[0] -= soc_drawn(model.capacity_ah, model.coulombic_efficiency, current_a, dt_s)
    decay[0] = 1.0


@implements(interface.respond, ParticleModel)
def _respond(
    model: ParticleModel, state: Floats, current_a: float, temperature_c: float, slope: Floats
) -> tuple[float, float, float]:
    for j in range(len(model.state_scale)):
        slope[j] = 0.0
    terminal_v = _at_surface(model.positive, 1.0, state, current_a, temperature_c, slope)
    terminal_v += _at_surface(model.negative, -1.0, state, current_a, temperature_c, slope)
    source_v = _potential(model.positive, state[0])[0] - _potential(model.negative, state[0])[0]
    return source_v, source_v - terminal_v + model.resistance_ohm * current_a, _interpolate(model.error_v, state[0])[0]
