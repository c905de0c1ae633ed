import math
from collections import defaultdict
from pathlib import Path

import can
import cantools
import pytest
from support import ALIKE, linear_cell, simulate

import bms
import hal
from cells import InputError


def heard(database, protocol, steps, series=14, **keys):
    """Every value of every signal that a run sent."""
    pack = {"broadcast": {"address": "virtual:status", "protocol": protocol}}
    values = defaultdict(list)
    with can.Bus("status", "virtual", ignore_config=True) as bus:
        result = simulate(steps, bench={"series": series, "parallel": 10, **ALIKE}, pack=pack, **keys)
        while frame := bus.recv(0):
            assert not frame.is_extended_id
            for name, value in database.decode_message(frame.arbitration_id, frame.data).items():
                values[name].append(value)
    return values, result


@pytest.fixture
def pylontech(data):
    return cantools.database.load_file(data("can/pylon_CAN_210124.dbc"))


@pytest.mark.parametrize(("verb", "amps", "volts"), [("Discharge", -20, 14 * 3.46), ("Charge", 20, 14 * 3.54)])
def test_inverter_frames_decode_through_the_public_dbc(pylontech, verb, amps, volts):
    values, _ = heard(pylontech, "pylontech", [f"{verb} at 20 A for 3 s"])
    expected = {
        "Battery_current": amps,
        "Battery_voltage": volts,
        "Battery_temperature": 25,
        "SoC": 50,
        "SoH": 100,
        "Battery_charge_voltage": 58.8,
        "Battery_discharge_voltage": 35,
        "Battery_charge_current_limit": 100,
        "Battery_discharge_current_limit": 200,
        "Charge_enable": 1,
        "Discharge_enable": 1,
        "Module_numbers": 1,
        "System_Error": 0,
    }
    assert {name: values[name][2] for name in expected} == pytest.approx(expected, abs=0.011)
    assert values["Manufaturer_string"][0].to_bytes(8, "little") == b"PYLON   "
    assert [values[name][-1] for name in ("Charge_enable", "Discharge_enable", "Battery_charge_current_limit")] == [
        0
    ] * 3


@pytest.mark.parametrize(
    ("fault", "flag", "charge_v"),
    [
        # The high cell at 4.2 V and 13 at 3.5 V make 49.7 V. They read a hair less, and the frame rounds down.
        ({"kind": "offset", "sensor": "voltage", "cell": 1, "by": 1}, "Overvoltage_ERR", 49.6),
        ({"kind": "offset", "sensor": "voltage", "cell": 1, "by": -1.2}, "Undervoltage_ERR", 57.6),
        ({"kind": "offset", "sensor": "temperature", "by": 50}, "Overtemperature_ERR", 58.8),
        ({"kind": "offset", "sensor": "temperature", "by": -50}, "Undertemperature_ERR", 58.8),
        ({"kind": "offset", "sensor": "current", "by": 300}, "Overcurrent_discharge_ERR", 58.8),
        ({"kind": "offset", "sensor": "current", "by": -200}, "Charge_overcurrent_ERR", 58.8),
        ({"kind": "dropout", "sensor": "voltage", "cell": 1}, "System_Error", 58.8),
    ],
)
def test_a_trip_raises_its_flag_and_allows_no_current(pylontech, fault, flag, charge_v):
    values, _ = heard(pylontech, "pylontech", ["Rest for 20 s"], scenario={"faults": [{**fault, "at": 5}]})
    at = values[flag].index(1)
    assert [name for name in values if name.endswith(("_ERR", "_Error")) and values[name][at]] == [flag]
    assert (values["Battery_charge_current_limit"][at], values["Discharge_enable"][at]) == (0, 0)
    assert values["Battery_charge_voltage"][at] == pytest.approx(charge_v)


def test_our_own_frames_carry_the_status_and_say_what_is_not_known():
    database = cantools.database.load_file(Path(hal.__file__).parent / "broadcast" / "status.dbc")
    fault = {"kind": "dropout", "sensor": "voltage", "cell": 2, "at": 5}
    values, result = heard(
        database, "native", ["Charge at 20 A for 20 s"], series=2, scenario={"faults": [fault]}, estimator="ekf"
    )
    assert [values[name][2] for name in ("PackCurrent", "PackVoltage", "PackSoc")] == pytest.approx([-20, 7.08, 50])
    assert (values["State"][2], values["DischargeCurrentLimit"][2]) == ("Run", 200)
    assert values["Energy"][2] == pytest.approx(result.samples["energy_wh"][2], abs=0.01)
    assert (values["State"][-1], values["Trip_stale_voltage"][-1], values["PackVoltage"][-1]) == (
        "Fault",
        1,
        "NotKnown",
    )
    assert (values["CellNumber"][-2:], values["CellVoltage"][-1]) == ([1, 2], "NotKnown")
    assert math.isclose(values["CellVoltage"][-2], 3.5, abs_tol=0.02)
    for name in bms.PackManager(linear_cell(), hal.BenchInfo("any", 1)).protection.names:
        assert f"Trip_{name.replace('-', '_')}" in values


def test_a_real_bus_needs_arming_and_a_pack_that_the_frames_can_hold():
    with pytest.raises(InputError, match="--arm"):
        simulate(["Rest for 1 s"], pack={"broadcast": {"address": "slcan:gone"}})
    with pytest.raises(InputError, match="up to 328 V"):
        simulate(
            ["Rest for 1 s"],
            bench={"series": 96},
            pack={"broadcast": {"address": "virtual:x", "protocol": "pylontech"}},
        )
