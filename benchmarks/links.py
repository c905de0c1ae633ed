"""Holds 96 cells at 10 Hz in real time over each link, with `bms serve` in its own process.

    python benchmarks/links.py [SECONDS]

Both processes share this machine's clock. A sample's delay runs from the bench's tick to the end of the manager's
answer, less the least such time before the manager, which stands in for the unknown start of the bench's clock.
"""

import subprocess
import sys
import time

import numpy as np

import bms
import cells
import hal
import scenarios

PERIOD_S = 0.1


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


if __name__ == "__main__":
    duration_s = float(sys.argv[1]) if len(sys.argv) > 1 else 60
    results = [hold(on, duration_s) for on in ("serial", "can")]
    sys.exit(not all(results))
