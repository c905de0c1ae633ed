"""Turns a drive cycle's speeds into the shape of a battery's load."""

import tomllib
from functools import cache
from pathlib import Path

import numpy as np

from cells.support.arrays import Floats
from cells.support.errors import unknown
from cells.support.settings import bundled_names

_SPEEDS = Path(__file__).parent / "speeds"
_METRES_PER_SECOND = {"mph": 0.44704, "km/h": 1 / 3.6}

# A compact electric car. The load is scaled to its peak, so only the ratios of these matter.
_MASS_KG = 1600.0
_ROLLING_N = 0.009 * _MASS_KG * 9.81
_DRAG_N_S2_PER_M2 = 0.5 * 1.2 * 0.65  # half the air's density, times the drag area
_DRIVE_EFFICIENCY = 0.88
_BRAKING_RECOVERED = 0.6
_AUXILIARY_W = 300.0


@cache
def speeds_m_per_s(cycle: str) -> Floats:
    """The cycle's speed at each second."""
    if cycle.lower() not in bundled_names(_SPEEDS):
        raise unknown("drive cycle", cycle, bundled_names(_SPEEDS))
    table = tomllib.loads((_SPEEDS / f"{cycle.lower()}.toml").read_text(encoding="utf-8"))
    return np.array([speed * _METRES_PER_SECOND[table["unit"]] for speed in table["speeds"]])


def battery_power_w(speed_m_per_s: Floats) -> Floats:
    """The power drawn over each second between the speeds. It is negative while braking."""
    mean_speed = (speed_m_per_s[1:] + speed_m_per_s[:-1]) / 2
    force_n = _MASS_KG * np.diff(speed_m_per_s) + _ROLLING_N + _DRAG_N_S2_PER_M2 * mean_speed**2
    wheels_w = force_n * mean_speed
    return np.where(wheels_w > 0, wheels_w / _DRIVE_EFFICIENCY, wheels_w * _BRAKING_RECOVERED) + _AUXILIARY_W
