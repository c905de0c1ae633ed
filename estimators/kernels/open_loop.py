"""Runs the model on the current alone. If it trusts the voltage, each voltage replaces the SOC outright."""

import math
from typing import NamedTuple

from cells.kernels.model import Model, advance, respond
from cells.kernels.solve import soc_at_voltage
from cells.support.arrays import Floats
from cells.support.jit import implements
from estimators.kernels import filter as interface
from estimators.kernels.readings import Drive


class OpenLoop(NamedTuple):
    states: Floats  # (cell, state)
    scratch: Floats
    trusts_voltage: bool


@implements(interface.start, OpenLoop)
def _start(loop: OpenLoop, model: Model, cell: int, soc: float) -> None:
    loop.states[cell, 0] = soc


@implements(interface.predict, OpenLoop)
def _predict(loop: OpenLoop, model: Model, cell: int, dt_s: float, drive: Drive) -> None:
    advance(model, loop.states[cell], dt_s, drive.current_a, drive.temperature_c, loop.scratch[cell])


@implements(interface.correct, OpenLoop)
def _correct(loop: OpenLoop, model: Model, cell: int, voltage_v: float, since_s: float, drive: Drive) -> float:
    state, scratch = loop.states[cell], loop.scratch[cell]
    source_v, drop_v, _ = respond(model, state, drive.current_a, drive.temperature_c, scratch)
    if loop.trusts_voltage:
        state[0] = soc_at_voltage(model, voltage_v, drive.current_a, drive.temperature_c, state, scratch)
    return source_v - drop_v


@implements(interface.report, OpenLoop)
def _report(loop: OpenLoop, model: Model, cell: int, drive: Drive, tracked: Floats) -> tuple[float, float]:
    return loop.states[cell, 0], math.nan
