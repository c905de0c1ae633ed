import scenarios


def pulses():
    for _ in range(2):
        pulse = yield "Discharge at 1C for 9 s"
        yield scenarios.Record("Pulse", pulse.charge_ah, "Ah")
        rest = yield "Rest for 2 s"
        assert rest.temperature_c.max() < 45


scenario = scenarios.Scenario("stored", pulses, initial_soc="50 %", series=2, parallel=2)
