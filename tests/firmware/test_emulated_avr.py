"""The sketch, built with the Arduino core, on an emulated ATmega328P in real time."""

import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from c_tools import require
from emulators import process, served, wait_for
from firmware_rig import FIRMWARE, changed_copy

import bms
import hal
from bms.runtime.bench_check.check import check_bench
from hal import Command, Contactor

pytestmark = pytest.mark.slow
ARM = ["--cell", "nca-18650", "--arm"]


class Board:
    def __init__(self, log):
        self._log = log
        wait_for(lambda: "\n" in log.read_text())
        self.address = log.read_text().split()[0]

    def switched(self):
        """What the emulator printed each time that the contactor's pin changed."""
        changes = []
        for line in self._log.read_text().split("\n")[1:-1]:
            pins = {name: float(value) for name, value in (word.split("=") for word in line.split())}
            changes += [pins] if pins["contactor"] != len(changes) % 2 else []
        return changes


@pytest.fixture(scope="module")
def emulate(tmp_path_factory):
    headers = "/usr/share/arduino/hardware/arduino/avr/cores", "/usr/include/simavr", "/usr/include/libelf.h"
    require("make", "cc", "avr-g++", "/usr/lib/avr/include/avr", *headers)
    shared = tmp_path_factory.mktemp("avr")

    def make(*words):
        subprocess.run(["make", "-s", "-C", FIRMWARE / "emulator", f"CORE_BUILD={shared}/core", *words], check=True)

    make(f"BUILD={shared}")

    @contextmanager
    def running(*changes):
        folder = tmp_path_factory.mktemp("board")
        if changes:
            make(f"BUILD={folder}", f"SKETCH={changed_copy(folder, changes)}", folder / "bench.elf")
        command = [shared / "emulator", (folder if changes else shared) / "bench.elf"]
        with (folder / "log").open("w") as log, subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log):
            yield Board(folder / "log")  # it ends when its input is closed

    return running


def scenario(*steps):
    Path("test.toml").write_text(f'name = "test"\nsteps = {list(steps)}\n')
    return "test.toml"


def not_passed(points):
    return [(point["name"], point["verdict"], point["seen"]) for point in points if point["verdict"] != "pass"]


def test_check_bench_passes_the_sketch_and_bms_serve_and_fails_a_broken_sketch(emulate, cli, nca):
    """These mostly wait, so they run side by side."""
    bms.PackManager(nca, hal.BenchInfo("spare", 1), "coulomb").warm_up()  # compiling would hold up the other threads
    with ExitStack() as stack:
        broken = stack.enter_context(emulate(("< WATCHDOG_MS * 1000UL", "< WATCHDOG_MS * 1000000UL")))
        sound, addresses = stack.enter_context(emulate()), [broken.address]
        for on in ("serial", "can"):
            addresses.append(stack.enter_context(served(on, nca, series=2, start_soc=0.5, period_s=0.1))[0])
        pool = stack.enter_context(ThreadPoolExecutor(3))
        others = [pool.submit(check_bench, address, cell=nca, arm=True) for address in addresses]
        finished = cli("check-bench", "--bench", sound.address, "--json", *ARM)
        of_broken, *of_served = (not_passed(other.result().as_dict()["points"]) for other in others)
    assert (not_passed(finished.json["points"]), finished.status, of_served) == ([], 0, [[], []])
    assert of_broken[0][:2] == ("watchdog", "fail")
    assert [board.switched()[-1]["contactor"] for board in (sound, broken)] == [0, 0]


def test_a_run_drives_a_pulse_and_counts_the_charge_that_left_the_cell(emulate, cli):
    with emulate() as board:
        steps = scenario("Rest for 0.3 s", "Discharge at 1.5 A for 3 s", "Rest for 1 s")
        summary = cli("run", steps, "--bench", board.address, "--estimator", "coulomb", "--json", *ARM).json
        wait_for(lambda: len(board.switched()) == 2)
    true_as = board.switched()[1]["discharged_as"]
    assert (summary["status"], summary["faults"]) == ("done", [])
    assert 3600 * summary["discharged_ah"] == pytest.approx(true_as, rel=0.01)
    assert true_as == pytest.approx(4.5, rel=0.35)  # on a busy machine, a command may come some periods late


def test_the_watchdog_opens_the_contactor_when_the_host_is_killed(emulate, cli):
    start_s = time.monotonic()  # the emulator's clock is never ahead of this one
    with emulate() as board:
        with process("run", scenario("Discharge at 1 A for 10 min"), "--bench", board.address, *ARM) as host:
            wait_for(lambda: board.switched() or host.poll() is not None, 300)
            assert host.poll() is None, host.stderr.read()
            host.kill()
            host.wait()
        killed_s = time.monotonic() - start_s
        wait_for(lambda: len(board.switched()) == 2)
        with hal.open_bench(board.address) as bench:
            sample = bench.read()
    opened = board.switched()[1]
    assert (opened["discharged_as"] > 0.5, opened["precharge"], opened["time_s"] < killed_s + 2.1) == (True, 0, True)
    assert sample.notes == ("the bench's watchdog stopped the current",)


def test_a_hung_main_loop_resets_the_processor_and_the_contactor_stays_open_until_the_host_starts_afresh(emulate):
    hang = "    wdt_reset();", "    wdt_reset();\n    while (board_contactor_closed()) {}"
    with emulate(hang) as board, hal.open_bench(board.address, timeout_s=30) as bench:

        def close_until(changes):
            wait_for(lambda: bench.write(Command(contactor=Contactor.CLOSED)) or len(board.switched()) >= changes)

        bench.read()  # it has booted
        close_until(2)
        for _ in range(50):  # twice the time that it takes to precharge and close
            bench.write(Command(contactor=Contactor.CLOSED))
            time.sleep(0.02)
        closed, opened = board.switched()
        bench.write(Command())
        close_until(3)
    assert opened["time_s"] - closed["time_s"] == pytest.approx(0.26, abs=0.02)
