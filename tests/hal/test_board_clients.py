"""Other people's programs read the emulated boards."""

import json
import os
import subprocess
from pathlib import Path

import pytest
from board_rig import emulated, pack_report
from emulators import needs_pty

pytestmark = [pytest.mark.slow, needs_pty]

CELLS_V = [3.3 + 0.003 * (5 * number % 16) for number in range(16)]  # the highest is cell 4, and the lowest cell 1
REPORT = pack_report(
    CELLS_V,
    [24] * 5 + [41] + [26] * 9 + [7],
    bleeding=[4],
    current_a=-12.3,
    soc=0.62,
    capacity_ah=100,
    capacity=0.9,
    trips=("cold-charge",),
    warnings=("discharge-over-current",),
    charge_limit_a=0,
)
MODBUS = """
import json, sys
from pymodbus.client import ModbusSerialClient

client = ModbusSerialClient(sys.argv[1], baudrate=115200, timeout=20)
client.connect()

def read(address, count, kind):
    registers = client.read_holding_registers(address, count=count, device_id=3).registers
    return client.convert_from_registers(registers, client.DATATYPE[kind])

print(json.dumps({
    "cells": read(0x1200, 16, "UINT16"),
    "second cell": read(0x1202, 1, "UINT16"),
    "pack": read(0x1290, 6, "INT32"),
    "probes": read(0x129C, 2, "INT16"),
    "alarms": read(0x12A0, 2, "UINT32"),
    "balancing and soc": read(0x12A6, 1, "UINT16"),
    "charge": read(0x12A8, 4, "INT32"),
    "switches": read(0x12C0, 1, "UINT16"),
    "series": read(0x106C, 2, "UINT32"),
    "refused": [
        client.read_holding_registers(0x2000, device_id=3).exception_code,
        client.read_coils(0, device_id=3).exception_code,
        client.write_registers(0x1604, [0], device_id=3).exception_code,
    ],
    "switched": [client.write_registers(at, [0, 0], device_id=3).isError() for at in (0x1070, 0x1074)],
}))
"""


@pytest.fixture
def client(tmp_path):
    """Runs a program. With BMS_CLIENTS set, a missing one fails."""
    if "BMS_CLIENTS" not in os.environ:
        pytest.skip("needs dalybms, mppsolar and pymodbus: set BMS_CLIENTS to the bin folder of their environment")

    def run(program, *arguments, status=0):
        command = [Path(os.environ["BMS_CLIENTS"]).absolute() / program, *arguments]
        done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=120)
        assert done.returncode == status, done.stderr
        return [json.loads(line) for line in done.stdout.replace("\n ", "").replace("\n}", "}").splitlines()]

    return run


def test_dalybms_reads_everything_and_works_a_switch(client):
    with emulated("daly", REPORT) as board:
        (read,) = client("daly-bms-cli", "--device", board.address, "--all")
        # After any write it exits with 1, whatever the board has answered.
        client("daly-bms-cli", "--device", board.address, "--uart", "--set-discharge-mosfet", "off", status=1)
        (switches,) = client("daly-bms-cli", "--device", board.address, "--mosfet")
    assert read["soc"] == {"total_voltage": 53.2, "current": -12.3, "soc_percent": 62}
    assert list(read["cell_voltages"].values()) == pytest.approx(CELLS_V)
    assert list(read["cell_voltage_range"].values()) == [3.345, 4, 3.3, 1]
    assert list(read["temperatures"].values()) == [7, 41, 41, 26]
    assert (read["temperature_range"]["highest_temperature"], read["temperature_range"]["lowest_temperature"]) == (
        41,
        7,
    )
    assert list(read["mosfet_status"].values()) == ["charging", False, True, 55.8]
    assert read["errors"] == [
        "Charging temperature too low. One alarm",
        "Charging temperature's too low. Level two alarm",
        "Discharge over current. Level one alarm",
    ]
    assert switches["discharging_mosfet"] is False


@pytest.mark.parametrize(("protocol", "commands"), [("daly", "SOC#cellVoltages"), ("daly40", "SOC")])
def test_mppsolar_reads_daly(client, protocol, commands):
    with emulated("daly", REPORT) as board:
        arguments = "-p", board.address, "-b", "9600", "-P", protocol, "--porttype", "daly", "-o", "json"
        totals, *cells = client("mpp-solar", *arguments, "-c", commands)
    assert (totals["battery_bank_voltage"], totals["current"], totals["soc"]) == (53.2, -12.3, 62)
    assert len(cells) == commands.count("#")
    for read in cells:
        assert [read[f"cell_{number:02}_voltage"] for number in range(1, 17)] == pytest.approx(CELLS_V)


def test_mppsolar_reads_jks_uart(client):
    with emulated("jk", REPORT) as board:
        arguments = "-p", board.address, "-b", "115200", "-P", "jkserial", "--porttype", "jkserial", "-o", "json"
        # It waits only 0.15 s for the reply, which a loaded machine may miss.
        tries = (read for _ in range(5) for read in client("mpp-solar", *arguments, "-c", "getBalancerData"))
        read = next(each for each in tries if "battery_voltage" in each)
    assert [read[f"voltage_cell{number:02}"] for number in range(1, 17)] == pytest.approx(CELLS_V)
    assert (read["battery_voltage"], read["battery_current"], read["percent_remain"]) == (53.16, 12.3, 62)
    assert (read["battery_t1"], read["battery_t2"], read["capacity_setting"]) == (7, 41, 100)
    assert (read["battery_warning_message"], read["battery_status_information"]) == ("0240", "0006")
    assert (read["charge_enabled"], read["discharge_enabled"]) == (1, 1)


def test_pymodbus_reads_jks_rs485_and_works_the_switches(client):
    with emulated("jk", REPORT, board=3) as board:
        (read,) = client("python", "-c", MODBUS, board.address)
        assert board.dut_status().close_contactor is False
    assert read == {
        "cells": [round(1000 * each) for each in CELLS_V],
        "second cell": 3315,
        "pack": [53_160, 653_868, 12_300],
        "probes": [70, 410],
        "alarms": 1 << 9 | 1 << 13,
        "balancing and soc": 2 << 8 | 62,
        "charge": [55_800, 90_000],
        "switches": 0x0001,
        "series": 16,
        "refused": [2, 1, 2],
        "switched": [False, False],
    }
