"""One suite for CI and for the lab: pytest, or pytest --bms-bench serial:PORT --bms-cell CELL --bms-arm"""

from scenarios import Scenario


def test_pulses(run_scenario):
    result = run_scenario("pulses.py")
    assert result.summary["discharged_ah"] > 0.1


def test_a_lost_sensor_stops_the_current(run_scenario):
    """A real bench takes no faults, so there this is skipped."""

    def script():
        yield {"kind": "dropout", "sensor": "voltage", "cell": 2}
        result = yield "Discharge at 1C for 10 s"
        assert result.trips == ("stale-voltage",)
        assert abs(result.current_a) < 0.05

    expected = [{"trips": "stale-voltage", "within": "5 s"}]
    run_scenario(Scenario("Lost sensor", script, series=3, initial_soc=0.5, on_trip="continue", checks=expected))
