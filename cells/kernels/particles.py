"""The single-particle model. docs/cells.md explains its terms.

Diffusion is linear, so each particle is kept as its modes. The mean is SOC. Each other mode follows the current with
a lag, as an RC pair does, which makes a step of any length exact.

    i_k ← i + (i_k - i) exp(-dt / τ_k)                     for each mode
    x   = x_full + window × (soc - Σ c_k i_k - 1)          the stoichiometry at a surface; c is `soc_per_a`
    η   = 2 R T / F × asinh(i / (2 a i0))                  Butler-Volmer, with equal transfer coefficients
    v   = U⁺(x⁺) - U⁻(x⁻) - η⁺ - η⁻ - R_f i
"""

import math
from typing import NamedTuple

from cells.kernels import model as interface
from cells.kernels.common import arrhenius, asinh, kelvin, segment, soc_drawn
from cells.kernels.model import SOC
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
    stoichiometry: Floats
    potential_v: Floats  # at each of those


class ParticleModel(NamedTuple):
    capacity_ah: float
    state_scale: Floats
    needs_current: Floats
    coulombic_efficiency: float
    resistance_ohm: float
    taus_s: Floats
    negative: ElectrodeModel
    positive: ElectrodeModel
    error_socs: Floats
    error_v: Floats  # at each of those


@subroutine
def _interpolate(knots: Floats, values: Floats, at: float) -> tuple[float, float, float]:
    """The value at the nearest point of the table, the slope there, and how far `at` lies beyond the table."""
    inside = min(max(at, knots[0]), knots[-1])
    below = segment(knots, inside)
    slope = (values[below + 1] - values[below]) / (knots[below + 1] - knots[below])
    return values[below] + slope * (inside - knots[below]), slope, at - inside


@large_subroutine
def _potential(electrode: ElectrodeModel, soc: float) -> tuple[float, float]:
    """The potential where the stoichiometry is that of `soc`, and its slope in SOC."""
    x = electrode.full + electrode.window * (soc - 1.0)
    value_v, slope, beyond = _interpolate(electrode.stoichiometry, electrode.potential_v, x)
    if beyond != 0.0:
        slope = min(slope, -_LEAST_END_SLOPE_V)
        easing = 1.0 / (1.0 + abs(slope * beyond) / _MOST_BEYOND_V)
        value_v, slope = value_v + slope * beyond * easing, slope * easing * easing
    return value_v, slope * electrode.window


@large_subroutine
def _at_surface(
    electrode: ElectrodeModel, sign: float, state: Floats, current_a: float, temperature_c: float, slope: Floats
) -> float:
    """This electrode's part of the terminal voltage. `sign` is 1 for the positive one. Adds its slopes to `slope`."""
    soc = state[SOC]
    for mode in range(len(electrode.soc_per_a)):
        soc -= electrode.soc_per_a[mode] * state[1 + mode]
    potential_v, per_soc = _potential(electrode, soc)
    per_soc *= sign

    # Either electrode's overpotential works against the current.
    unbounded_x = electrode.full + electrode.window * (soc - 1.0)
    x = min(max(unbounded_x, _LEAST_ROOM), 1.0 - _LEAST_ROOM)
    sites = x * (1.0 - x)
    # i / (2 a i0), where i0 goes as √(x (1 - x)) / A(T)
    ratio = current_a * arrhenius(electrode.activation_k, temperature_c) / (electrode.exchange_a * math.sqrt(sites))
    thermal_v = 2.0 * GAS_CONSTANT_J_PER_MOL_K * kelvin(temperature_c) / FARADAY_C_PER_MOL
    if x == unbounded_x:
        per_soc += thermal_v * ratio / math.sqrt(1.0 + ratio * ratio) * (0.5 - x) / sites * electrode.window

    slope[SOC] += per_soc
    for mode in range(len(electrode.soc_per_a)):
        slope[1 + mode] -= electrode.soc_per_a[mode] * per_soc
    return sign * potential_v - thermal_v * asinh(ratio)


@implements(interface.advance, ParticleModel)
def _advance(
    model: ParticleModel, state: Floats, dt_s: float, current_a: float, temperature_c: float, decay: Floats
) -> None:
    for mode in range(len(model.taus_s)):
        decay[1 + mode] = math.exp(-dt_s / model.taus_s[mode])
        state[1 + mode] = current_a + decay[1 + mode] * (state[1 + mode] - current_a)
    state[SOC] -= soc_drawn(model.capacity_ah, model.coulombic_efficiency, current_a, dt_s)
    decay[SOC] = 1.0


@implements(interface.respond, ParticleModel)
def _respond(
    model: ParticleModel, state: Floats, current_a: float, temperature_c: float, slope: Floats
) -> tuple[float, float, float]:
    for j in range(len(model.state_scale)):
        slope[j] = 0.0
    terminal_v = _at_surface(model.positive, 1.0, state, current_a, temperature_c, slope)
    terminal_v += _at_surface(model.negative, -1.0, state, current_a, temperature_c, slope)
    source_v = _potential(model.positive, state[SOC])[0] - _potential(model.negative, state[SOC])[0]
    error_v = _interpolate(model.error_socs, model.error_v, state[SOC])[0]
    return source_v, source_v - terminal_v + model.resistance_ohm * current_a, error_v
