"""What every bench must do. Each is set up with cells at 3.625 V, and those that can be driven have 50 mohm."""

from contextlib import ExitStack

import numpy as np
import pytest
from board_rig import BOARDS
from emulators import (
    SMALL_DBC,
    Battery,
    Scpi,
    can_device,
    line_printer,
    needs_pty,
    on_pty,
    served,
)
from support import ALIKE, linear_cell

import hal
from cells import InputError
from hal import Command, Contactor, Mode, Setpoint

pytestmark = [pytest.mark.slow, needs_pty]
CELL = linear_cell({"ocv_v": {"soc": [0, 1], "values": [3, 4.25]}, "r0_ohm": 0.05, "rc": []})
SIM = {"series": 2, "start_soc": 0.5, "period_s": 0.02, **ALIKE}
OURS = {
    "serial": ("serial", False, None),
    "serial in lock step": ("serial", True, None),
    "serial on a socket": ("serial", False, "socket://"),
    "slcan": ("can", False, None),
    "slcan in lock step": ("can", True, None),
    "virtual can": ("can", False, "virtual:contract"),
}


def open_kind(kind, stack, folder):
    if kind == "sim":
        return hal.open_bench("sim", cell=CELL, **SIM)
    if kind == "log":
        rows = "".join(f"{k / 50},0,3.625,3.625,25\n" for k in range(100))
        (folder / "log.csv").write_text("time_s,current_a,cell1_v,cell2_v,temperature_c\n" + rows)
        return hal.open_bench(f"log:{folder / 'log.csv'}")
    if kind in OURS:
        on, lockstep, port = OURS[kind]
        return hal.open_bench(stack.enter_context(served(on, CELL, lockstep, port=port, **SIM))[0])
    battery = Battery([0.5] * (1 if kind == "scpi" else 2))
    options = {"period_s": 0.02, "cell": CELL}
    for role, model in (("supply", "rigol-dp800"), ("load", "rigol-dl3000")):
        options[role] = {"model": model, "address": stack.enter_context(on_pty(Scpi(model, battery)))}
    if kind == "scpi":
        return hal.open_bench("scpi", **options)
    device = {"dbc": can_device, "lines": line_printer, **BOARDS}[kind](battery)
    port = stack.enter_context(on_pty(device))
    if kind == "dbc":
        (folder / "small.dbc").write_text(SMALL_DBC, encoding="cp1252")
        port = f"slcan:{port}"
        options |= {"dbc": folder / "small.dbc", "voltage": {"signal": "V*"}, "temperature": {"signal": "Heat"}}
        options["current"] = {"signal": "Amps", "positive": "discharge"}
    elif kind == "lines":
        options |= {"form": "columns", "columns": 4, "voltage": {"signal": [1, 2], "unit": "V"}}
        options["current"] = {"signal": 3, "unit": "A", "positive": "discharge"}
        options["temperature"] = {"signal": 4, "unit": "degC"}
    return hal.open_bench(f"{kind.removesuffix('-pb')}:{port}", **options)


@pytest.fixture(params=["sim", "log", *OURS, "dbc", "lines", *BOARDS, "scpi"])
def bench(request, tmp_path):
    with ExitStack() as stack, open_kind(request.param, stack, tmp_path) as opened:
        yield opened


def settle(bench, command, current_a):
    """A whole sample that shows this current, and follows another that does."""
    showing = 0
    for _ in range(200):
        if command:
            bench.write(command)
        sample = bench.read()
        showing += abs(sample.current_a - current_a) < 0.03 and not np.isnan(sample.voltage_v).any()
        if showing == 2:
            return sample
    pytest.fail(f"the current never came to {current_a} A")


def test_every_builtin_bench_is_under_the_contract():
    kinds = {"sim", "log", "serial", "can", "dbc", "lines", "jbd", "daly", "jk", "scpi"}
    assert set(hal.registry.REGISTRY.names()) == kinds


def test_a_bench_keeps_the_contract(bench):
    first, second = settle(bench, None, 0), settle(bench, None, 0)
    assert second.time_s > first.time_s >= 0
    assert first.voltage_v == pytest.approx([3.625] * bench.info.series, abs=0.003)
    assert first.temperature_c == pytest.approx([25] * bench.info.sensors, abs=0.3)
    assert not np.shares_memory(first.voltage_v, second.voltage_v)

    if bench.info.actuator:
        watts = 2 * 3.525 * bench.info.series
        for mode, value, current_a in (
            (Mode.CURRENT, 2, 2),
            (Mode.CURRENT, -1, -1),
            (Mode.POWER, watts, 2),
            (Mode.VOLTAGE, 3.7, -1.5),
        ):
            sample = settle(bench, Command(Setpoint(mode, value), Contactor.CLOSED), current_a)
            assert sample.voltage_v == pytest.approx(3.625 - 0.05 * current_a, abs=0.005)
        settle(bench, Command(Setpoint(Mode.CURRENT, 2), Contactor.OPEN), 0)
        with pytest.raises(InputError, match="finite"):
            bench.write(Command(Setpoint(Mode.CURRENT, np.nan), Contactor.CLOSED))
    else:
        with pytest.raises(InputError, match="takes no commands"):
            bench.write(Command())

    bench.close()
    bench.close()
    with pytest.raises(hal.BenchError, match="closed"):
        bench.read()
