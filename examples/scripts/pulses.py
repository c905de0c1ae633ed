"""Pulses until the cell sags to 3.3 V. Run it with: bms run pulses.py"""

import scenarios


def pulses():  # each yield runs a step, or a list of them, and gives its result
    while (yield "Discharge at 2C for 10 s").voltage_v.min() > 3.3:
        rest = yield "Rest for 1 min"
        assert rest.temperature_c.max() < 45  # a failed assert is a failed check


scenario = scenarios.Scenario("Pulses", pulses, initial_soc="50 %")
