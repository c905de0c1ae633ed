"""Each paper's own tuning, in our keys. A paper states noise per sample and in volts, so a preset takes the cell."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from cells import Cell

Presets = Mapping[str, Callable[[Cell], dict[str, Any]]]

# No paper has a lasting model error, an outlier gate, a start on the whole curve or a repeated correction.
_TEXTBOOK = {"model_std_v": 0, "correlation_s": 0, "outlier_sigmas": None, "whole_curve": False, "iterations": 1}


def _first_elements(cell: Cell) -> tuple[float, float, float]:
    """R0, R1 and C1 at half charge. A cell with no pair gets its ohmic resistance for both."""
    if cell.circuit is None or not cell.circuit.rc:
        return cell.resistance_ohm(), cell.resistance_ohm(), 1.0
    tables = cell.circuit.r0_ohm, cell.circuit.rc[0].r_ohm, cell.circuit.rc[0].tau_s
    r0_ohm, r1_ohm, tau_s = (max(float(table.on_grid(0.5, 25.0)[0, 0]), 1e-6) for table in tables)
    return r0_ohm, r1_ohm, tau_s / r1_ohm


def sjoberg(cell: Cell) -> dict[str, Any]:
    """Table 4.3 of Sjöberg and Nagaraju, at 1 s."""
    elements = _first_elements(cell)
    one_c_v = elements[1] * cell.capacity_ah
    return {
        **_TEXTBOOK,
        "initial_soc_std": math.sqrt(5e-3),
        "initial_polarisation_std": math.sqrt(1e-12) / one_c_v,
        "soc_noise": math.sqrt(1e-9),
        "polarisation_noise": math.sqrt(1e-9) / one_c_v,
        "sensor_std_v": math.sqrt(5e-2),
        "initial_parameter_std": [math.sqrt(1e-5) / value for value in elements],
        "parameter_noise": [math.sqrt(q) / value for q, value in zip((1e-9, 1e-9, 1e-5), elements, strict=True)],
        "members": 2000,
        "particles": 5000,
        "textbook": True,
        "alpha": 1,
        "beta": 2,
        "kappa": 5,
    }


def farag(cell: Cell) -> dict[str, Any]:
    """Equations (29) and (30) of Farag and others, at 100 ms. Its state is the hysteresis in volts, then SOC."""
    return {
        **_TEXTBOOK,
        "hysteresis_noise": math.sqrt(0.05 / 0.1) / (cell.hysteresis_v() or 1.0),
        "soc_noise": math.sqrt(5e-3 / 0.1),
        "sensor_std_v": math.sqrt(0.1),
        "memory": 0.3,
        "layer_v": 2.0,
        "plain_inverse": True,
    }


def dey_one(cell: Cell) -> dict[str, Any]:
    return {"tied": True, "nodes": 3, "gain": [0.0, 0.0, 0.1], "switching_gain": 0.01}


def dey_two(cell: Cell) -> dict[str, Any]:
    return {**dey_one(cell), "gain": [0.07, 0.07, 0.07]}
