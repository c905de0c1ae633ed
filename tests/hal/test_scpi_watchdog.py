"""The watchdog as a real process, beside a loop that is really killed, stopped or hung."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import pytest
import tomli_w
from emulators import Battery, Scpi, in_background, needs_pty, on_pty, on_socket, wait_for
from support import linear_cell

import hal
from cells import InputError
from hal import BenchError, Command, Contactor, Mode, Setpoint
from hal.links.listening import SocketLink

pytestmark = [pytest.mark.slow, needs_pty]
CHARGE = Command(Setpoint(Mode.CURRENT, -1), Contactor.CLOSED)
LOOP = """
import pathlib, time
import cells, hal

bench = hal.open_bench("rig.toml", cell=cells.load("nca-18650"))
print(bench._actuator._relay._process.pid, flush=True)
try:
    while True:
        bench.read()
        while pathlib.Path("hang").exists():
            time.sleep(0.05)
        bench.write(hal.Command(hal.Setpoint(hal.Mode.CURRENT, -1), hal.Contactor.CLOSED))
except hal.BenchError as error:
    print(error, flush=True)
"""


@contextmanager
def charging_loop(folder, on_link=on_pty):
    """Yields the loop's process, its watchdog's id, and the supply's state."""
    battery = Battery()
    with on_link(Scpi("rigol-dp800", battery)) as address:
        keys = {"kind": "scpi", "period_s": 0.1, "supply": {"model": "rigol-dp800", "address": address}}
        (folder / "rig.toml").write_text(tomli_w.dumps(keys))
        command = [sys.executable, "-c", LOOP]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True, process_group=0) as loop:
            try:
                watchdog_id = int(loop.stdout.readline())
                wait_for(lambda: battery.supply["on"])
                time.sleep(0.3)
                yield loop, watchdog_id, battery.supply
            finally:
                loop.kill()
        wait_for(lambda: not is_running(watchdog_id), 10)
        hal.open_bench(folder / "rig.toml").close()  # the port is free


def is_running(process_id):
    if os.access(f"/proc/{process_id}/stat", os.R_OK):  # in a container, nobody may collect an ended orphan
        with suppress(OSError), open(f"/proc/{process_id}/stat") as file:  # noqa: PTH123
            return file.read().rpartition(")")[2].split()[0] != "Z"
    with suppress(ProcessLookupError):
        os.kill(process_id, 0)
        return True
    return False


def require_off_within(supply, seconds):
    start_s = time.monotonic()
    wait_for(lambda: not supply["on"], seconds)
    print(f"off after {time.monotonic() - start_s:.2f} s")


@pytest.mark.parametrize(("name", "on_link"), [("SIGKILL", on_pty), ("SIGKILL", on_socket), ("SIGHUP", on_pty)])
def test_a_killed_process_group_leaves_the_supply_off_and_no_orphan(tmp_path, name, on_link):
    with charging_loop(tmp_path, on_link) as (loop, _, supply):
        os.killpg(loop.pid, getattr(signal, name))
        require_off_within(supply, 3)


@pytest.mark.parametrize("mishap", ["stopped", "hung"])
def test_a_stopped_or_hung_loop_is_switched_off_and_cannot_switch_on_when_it_wakes(tmp_path, mishap):
    with charging_loop(tmp_path) as (loop, _, supply):
        os.killpg(loop.pid, signal.SIGSTOP) if mishap == "stopped" else (tmp_path / "hang").touch()
        require_off_within(supply, 4)
        (tmp_path / "hang").unlink(missing_ok=True)
        os.killpg(loop.pid, signal.SIGCONT)
        assert "the watchdog switched the instruments off" in loop.stdout.readline()
        assert not supply["on"]


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGTSTP"])
def test_a_watchdog_that_gets_a_signal_switches_off_first(tmp_path, name):
    with charging_loop(tmp_path) as (loop, watchdog_id, supply):
        loop.send_signal(signal.SIGSTOP)
        os.kill(watchdog_id, getattr(signal, name))
        require_off_within(supply, 3)


@pytest.mark.parametrize(("name", "on_link"), [("SIGKILL", on_pty), ("SIGKILL", on_socket), ("SIGSTOP", on_pty)])
def test_a_loop_whose_watchdog_is_killed_or_stopped_switches_off_itself(tmp_path, name, on_link):
    with charging_loop(tmp_path, on_link) as (loop, watchdog_id, supply):
        os.kill(watchdog_id, getattr(signal, name))
        require_off_within(supply, 4)
        assert "watchdog process has ended" in loop.stdout.readline()


def test_the_watchdog_connects_again_to_an_instrument_that_dropped_its_connection():
    battery, link = Battery(), SocketLink("socket://127.0.0.1:0")
    supply, dropping = Scpi("rigol-dp800", battery), []

    def work(going):
        while going():
            link.write(supply(link.read()))
            if dropping and dropping.pop():
                link._client = link._client.close()

    keys = {"period_s": 0.01, "watchdog_s": 2, "supply": {"model": "rigol-dp800", "address": link.name}}
    with in_background(work), hal.open_bench("scpi", cell=linear_cell(), **keys) as bench:
        bench.read()
        bench.write(CHARGE)
        dropping.append(True)
        require_off_within(battery.supply, 5)
    link.close()


def test_slow_instruments_at_a_one_second_period_do_not_trip_the_watchdog():
    battery = Battery()
    with on_pty(Scpi("siglent-spd", battery)) as port:
        with hal.open_bench("scpi", cell=linear_cell(), supply={"model": "siglent-spd", "address": port}) as bench:
            bench.read()
            for step in range(1, 5):
                bench.write(Command(Setpoint(Mode.CURRENT, -step / 10, ceiling_v=4 + step / 100), Contactor.CLOSED))
                assert bench.read().current_a == pytest.approx(-step / 10)
            watchdog_id = bench._actuator._relay._process.pid
        assert (battery.supply["on"], is_running(watchdog_id)) == (0, False)


@pytest.mark.parametrize(
    ("address", "error", "cause"), [("nonsense://1", InputError, "cannot use"), ("./none", BenchError, "no such port")]
)
def test_a_port_that_cannot_be_opened_is_named(address, error, cause):
    with pytest.raises(error, match=cause):
        hal.open_bench("scpi", supply={"model": "rigol-dp800", "address": address})
