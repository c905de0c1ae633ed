"""The reference firmware, built for this computer, on a simulated pack and a simulated clock."""

import os
import shutil
import struct
import subprocess
from collections import Counter, deque
from pathlib import Path

from c_tools import require
from support import ROOT

from hal.links.can import Frame

FIRMWARE = ROOT / "examples" / "firmware"
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-Wdouble-promotion", "-Werror"]
SANITIZERS = [
    "-g",
    "-fsanitize=address,undefined,float-cast-overflow,float-divide-by-zero",
    "-fno-sanitize-recover=all",
]
THREE_CELLS = [
    ("#define CELLS 1 ", "#define CELLS 3 "),
    ("{VOLTS_PER_COUNT, 0.0f, 1023},", 3 * "{VOLTS_PER_COUNT, 0.0f, 1023},"),
]
_FRAME = struct.Struct("<HB8s")


def changed_copy(folder, changes):
    """The sketch's folder, with each (old, new) replaced in the one place that has it."""
    sketch = shutil.copytree(FIRMWARE / "bench", folder / "bench")
    for old, new in changes:
        (path,) = [path for path in sketch.iterdir() for _ in range(path.read_text().count(old))]
        path.write_text(path.read_text().replace(old, new))
    return sketch


def build_native(folder, changes=(), flags=()):
    require("gcc", "/proc")  # the sanitizers are known to work on Linux
    sketch, program = changed_copy(folder, changes), folder / "native"
    sources = [*sketch.glob("*.c"), Path(__file__).with_name("native_board.c")]
    (folder / "all.c").write_text("".join(f'#include "{path}"\n' for path in sources))  # one file compiles sooner
    subprocess.run(["gcc", *flags, "-I", sketch, "-o", program, folder / "all.c"], check=True)
    return program


class NativeBench:
    """It is also the host's port or bus, and the host's clock. Time passes only while the host waits for it."""

    name = "native"

    def __init__(self, program, on="serial", ocv_v=(3.7,)):
        environment = {**os.environ, "ASAN_OPTIONS": "detect_leaks=0"}  # it has no heap, and that needs ptrace
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process, self.on, self.counts = subprocess.Popen([program, on], env=environment, **pipes), on, Counter()
        self.has_sensor = "#define SENSORS 0" not in (program.parent / "bench" / "config.h").read_text()
        self.ocv_v, self.cell_ohm, self.temperature_c, self.time_s = list(ocv_v), 0.05, 25.0, 0.0
        self.sensor_gain = self.stage_gain = self.clock_rate = 1.0
        self.feedback = None  # or what it is stuck at
        self.precharge = self.contactor = self.closed = False
        self.set_a, self.bleeding, self.outputs, self.written = 0.0, "", set(), []
        self.each_step = lambda: None
        self._incoming, self._outgoing = b"", deque()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.communicate()
        assert self.process.returncode == 0

    @property
    def current_a(self):
        return self.stage_gain * self.set_a * self.closed

    @property
    def voltages_v(self):
        return [ocv_v - self.cell_ohm * self.current_a for ocv_v in self.ocv_v]

    @property
    def is_safe(self):
        return not (self.precharge or self.contactor or self.set_a or "1" in self.bleeding)

    def step(self, duration_ms=10):
        self.each_step()
        self.closed = self.contactor
        pins_v = [2.5 + self.sensor_gain * self.current_a, *self.voltages_v]
        pins_v += [0.5 + self.temperature_c / 100] * self.has_sensor
        counts = " ".join(str(min(max(round(pin_v * 1024 / 5), 0), 1023)) for pin_v in pins_v)
        feedback = self.closed if self.feedback is None else self.feedback
        print(duration_ms, int(feedback), counts, self._incoming.hex() or "-", file=self.process.stdin, flush=True)
        sent, precharge, contactor, set_a, self.bleeding = self.process.stdout.readline().strip().split(",")
        self.precharge, self.contactor, self.set_a = precharge == "1", contactor == "1", float(set_a)
        self.outputs.add((self.precharge, self.contactor, self.set_a, self.bleeding))
        self._incoming, self.time_s = b"", self.time_s + abs(duration_ms) / 1000 / self.clock_rate
        if self.on == "can":
            self._outgoing += [Frame(id_, data) for id_, _, data in _FRAME.iter_unpack(bytes.fromhex(sent))]
        elif sent:
            self._outgoing.append(bytes.fromhex(sent))

    def run(self, duration_s):
        for _ in range(round(duration_s * 100)):
            self.step()

    def read(self):
        if not self._outgoing:
            self.step()
        return self._outgoing.popleft() if self._outgoing else None if self.on == "can" else b""

    def write(self, data):
        if self.on == "can":
            self.written += (frames := list(data))
            data = b"".join(_FRAME.pack(frame.id, len(frame.data), frame.data) for frame in frames)
        else:
            self.written.append(data)
        self._incoming += data

    def monotonic(self):
        return self.time_s

    def seen(self):
        return ""

    def close(self):
        self.step()
