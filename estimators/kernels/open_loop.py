"""Runs the model on the current alone. If it trusts the voltage, each voltage replaces the SOC outright."""

import math
from typing import NamedTuple

from cells.kernels.model import SOC, Model, advance, respond
from cells.kernels.solve import soc_at_voltage
from cells.support.arrays import Floats
from cells.support.jit import implements
from estimators.kernels import filter as interface
from estimators.kernels.readings import Inputs


class OpenLoop(NamedTuple):
    states: Floats  # (cell, state)
    decay: Floats  # this and the next are what the model fills, and are not used
    jacobian: Floats
    trusts_voltage: bool


@implements(interface.start, OpenLoop)
def _start(loop: OpenLoop, model: Model, cell: int, soc: float) -> None:
    loop.states[cell, SOC] = soc


@implements(interface.predict, OpenLoop)
def _predict(loop: OpenLoop, model: Model, cell: int, dt_s: float, inputs: Inputs) -> None:
    advance(model, loop.states[cell], dt_s, inputs.current_a, inputs.temperature_c, loop.decay[cell])


@implements(interface.correct, OpenLoop)
def _correct(loop: OpenLoop, model: Model, cell: int, voltage_v: float, since_s: float, inputs: Inputs) -> float:
    state, jacobian = loop.states[cell], loop.jacobian[cell]
    source_v, drop_v, _ = respond(model, state, inputs.current_a, inputs.temperature_c, jacobian)
    if loop.trusts_voltage:
        state[SOC] = soc_at_voltage(model, voltage_v, inputs.current_a, inputs.temperature_c, state, jacobian)
    return source_v - drop_v


@implements(interface.report, OpenLoop)
def _report(loop: OpenLoop, model: Model, cell: int, inputs: Inputs, tracked: Floats) -> tuple[float, float]:
    return loop.states[cell, SOC], math.nan
