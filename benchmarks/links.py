"""Holds 96 cells at 10 Hz in real time over each link, with the other end in its own process.

    python benchmarks/links.py [SECONDS [serial|can|emulated ...]]

Both processes share this machine's clock. A sample's delay runs from the bench's tick to the end of the manager's
answer, less the least such time before the manager, which stands in for the unknown start of the bench's clock.

As an emulated CAN device, the pack also sends its current at 100 Hz. The receiver is python-can alone. It finds lost
frames by their counters, and takes each frame's lateness against an even schedule through the earliest one.
"""

import multiprocessing
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import can
import numpy as np
from common import claim

import bms
import cells
import hal
import scenarios

PERIOD_S = 0.1
DBC = """BO_ 256 Cells: 8 Pack
 SG_ Group M : 0|8@1+ (1,0) [0|31] "" Dut
 SG_ CellsAlive : 56|8@1+ (1,0) [0|255] "" Dut
{cells}
BO_ 257 Flow: 8 Pack
 SG_ Current : 0|16@1- (0.01,0) [-300|300] "A" Dut
 SG_ FlowAlive : 56|8@1+ (1,0) [0|255] "" Dut
"""
DEVICE = """kind = "dbc"
dbc = "pack.dbc"
voltage.signal = "Cell_*"
current = { signal = "Current", positive = "discharge" }
send.messages.Cells = { cycle_s = 0.1, counter = "CellsAlive" }
send.messages.Flow = { cycle_s = 0.01, counter = "FlowAlive" }
"""
SPACINGS_S = {256: 0.1 / 32, 257: 0.01}


def hold(on, seconds):
    cell, arrivals, answers = cells.load(), [], []
    serve = ["serve", "--on", on, "--series", "96", "--start-soc", "0.8", "--set", f"bench.period_s={PERIOD_S}"]
    with subprocess.Popen([sys.executable, "-m", "bms", *serve], stdout=subprocess.PIPE, text=True) as server:
        try:
            with hal.open_bench(server.stdout.readline().strip()) as bench:
                read, write = bench.read, bench.write

                def timed_read():
                    sample = read()
                    arrivals.append((sample.time_s, time.monotonic()))
                    return sample

                def timed_write(command):
                    write(command)
                    answers.append(time.monotonic())

                bench.read, bench.write = timed_read, timed_write
                result = bms.run(
                    scenarios.Scenario("hold", [f"Drive US06 for {seconds} s"]), bench, cell=cell, arm=True
                )
        finally:
            server.terminate()
    bench_s, arrived_s = np.transpose(arrivals)
    delay_s = np.array(answers[: len(bench_s)]) - bench_s - np.min(arrived_s - bench_s)
    link = result.summary["link"]
    whole = result.passed and set(link) == {"samples"} and np.allclose(np.diff(bench_s), PERIOD_S)
    median, late, worst = np.percentile(delay_s, [50, 99, 100])
    print(
        f"{on:7}{result.status}, {link}; delay {1e3 * median:.1f} ms median, {1e3 * late:.1f} ms at the 99th "
        f"percentile, {1e3 * worst:.1f} ms at worst ({worst / PERIOD_S:.2f} of a period)"
    )
    return whole


def receive(port, ready, results):
    """Each frame's ID, counter and time of arrival, until the link closes."""
    frames, bus = [], None
    ready.set()
    while bus is None:
        with suppress(can.CanError):
            bus = can.Bus(interface="slcan", channel=f"socket://127.0.0.1:{port}", sleep_after_open=0)
        time.sleep(0.05 * (bus is None))
    with suppress(can.CanError), bus:
        for frame in bus:
            frames.append((frame.arbitration_id, frame.data[7], time.monotonic()))
    results.put(frames)


def emulate(seconds):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    ready, results, cell = multiprocessing.Event(), multiprocessing.Queue(), cells.load()
    multiprocessing.Process(target=receive, args=(port, ready, results), daemon=True).start()
    ready.wait()
    signals = (f' SG_ Cell_{n + 1} m{n // 3} : {8 + 16 * (n % 3)}|16@1+ (0.001,0) [0|6] "V" Dut' for n in range(96))
    with tempfile.TemporaryDirectory() as folder, hal.open_bench("sim", cell=cell) as bench:
        Path(folder, "pack.dbc").write_text('VERSION ""\nBS_:\nBU_: Pack Dut\n' + DBC.format(cells="\n".join(signals)))
        Path(folder, "pack.toml").write_text(DEVICE)
        scenario = scenarios.Scenario("emulate", [f"Drive US06 for {seconds} s"], initial_soc=0.8)
        link = {"emulate": Path(folder, "pack.toml"), "emulate_port": f"slcan:socket://127.0.0.1:{port}"}
        result = bms.run(scenario, bench, cell=cell, out=Path(folder, "run"), **link)
    frames, figures, late_s, lost = np.array(results.get(timeout=30)), result.summary["emulation"], [], 0
    for frame_id, spacing_s in SPACINGS_S.items():
        _, counters, arrived_s = frames[frames[:, 0] == frame_id].T
        lost += int(((np.diff(counters) - 1) % 256).sum())
        # The last cycle is the final word, which goes out of turn.
        behind_s = (arrived_s - spacing_s * np.arange(len(arrived_s)))[: -round(0.1 / spacing_s)]
        late_s += list(behind_s - behind_s.min())
    median, late, worst = 1e3 * np.percentile(late_s, [50, 99, 100])
    print(
        f"emulated: {result.status}, {len(frames):,} frames received and {lost} lost; late by {median:.1f} ms median, "
        f"{late:.1f} ms at the 99th percentile, {worst:.1f} ms at worst. The sender's own figures: {figures}"
    )
    enough = len(frames) > 0.99 * seconds * sum(1 / each for each in SPACINGS_S.values())
    whole = result.passed and enough and not lost and not figures["lost"]
    return claim("no frame is lost, and 99 % are within 5 ms of their time", whole and late <= 5)


if __name__ == "__main__":
    duration_s = float(sys.argv[1]) if len(sys.argv) > 1 else 60
    links = sys.argv[2:] or ("serial", "can", "emulated")
    results = [emulate(duration_s) if on == "emulated" else hold(on, duration_s) for on in links]
    sys.exit(not all(results))
