"""What to do to a battery, and what to expect of it."""

from scenarios.profiles import Drive, Follow
from scenarios.repeat import Repeat
from scenarios.scenario import Scenario, load, names
from scenarios.script import Record, StepResult
from scenarios.steps import Charge, Discharge, Hold, Rest

__all__ = [
    "Charge",
    "Discharge",
    "Drive",
    "Follow",
    "Hold",
    "Record",
    "Repeat",
    "Rest",
    "Scenario",
    "StepResult",
    "load",
    "names",
]
