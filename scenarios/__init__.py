"""What to do to a battery, and what to expect of it."""

from scenarios.profiles import Drive, Follow
from scenarios.repeat import Repeat
from scenarios.scenario import Scenario, load, names
from scenarios.steps import Charge, Discharge, Hold, Rest

__all__ = ["Charge", "Discharge", "Drive", "Follow", "Hold", "Repeat", "Rest", "Scenario", "load", "names"]
