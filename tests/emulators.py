"""Other people's devices, played at the far end of a pty. They share no code with the drivers under test."""

import re
import struct
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import cantools
import pytest

from hal.links.listening import PtyLink
from hal.protocol.server import Server, open_port, servable_rig
from hal.sim.options import SimOptions

needs_pty = pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")


@contextmanager
def in_background(work):
    """Runs work(going) in a thread until the block ends."""
    stop = threading.Event()
    thread = threading.Thread(target=work, args=(lambda: not stop.is_set(),), daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(10)


@contextmanager
def on_pty(answer):
    """Yields a port. Whatever answer(received bytes) returns is sent back; it is called at least every 10 ms."""
    link = PtyLink()

    def work(going):
        while going():
            link.write(answer(link.read()))

    try:
        with in_background(work):
            yield link.name
    finally:
        link.close()


@contextmanager
def served(on, cell, lockstep=False, wrap=lambda link: link, port=None, **options):
    """Our own bench in a thread. Yields its address and its rig."""
    rig, link = servable_rig(cell, SimOptions.parse(options)), open_port(on, port, None)
    try:
        with in_background(Server(rig, wrap(link), lockstep).serve):
            yield link.name, rig
    finally:
        link.close()


@contextmanager
def process(*arguments, cwd=None):
    command = [sys.executable, "-m", "bms", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, cwd=cwd) as running:
        try:
            yield running
        finally:
            running.kill()


def wait_for(condition, timeout_s=90):
    give_up_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < give_up_s, "it never happened"
        time.sleep(0.02)


def every(period_s, message):
    """A device that talks unprompted."""
    due_s = 0.0

    def answer(received):
        nonlocal due_s
        if time.monotonic() < due_s:
            return b""
        due_s = time.monotonic() + period_s
        return message()

    return answer


def slcan(frames):
    return "".join(f"t{id_:03X}{len(data)}{data.hex().upper()}\r" for id_, data in frames).encode()


class Battery:
    """Cells of 3.0 to 4.25 V and 50 mohm on a supply and a load. Its charge moves `speed` times too fast."""

    def __init__(self, socs=(0.5,), speed=1):
        self.socs, self.speed, self._then_s, self._lock = list(socs), speed, time.monotonic(), threading.Lock()
        self.supply = {"on": 0, "volt": 0.0, "curr": 0.0, "limit": 0.0}
        self.load = {"on": 0, "curr": 0.0, "limit": 0.0}
        self.highest_v = 0.0

    def current_a(self):
        with self._lock:
            for _ in range(10):
                source_v = sum(3 + 1.25 * soc for soc in self.socs)
                charge_a = min(max((self.supply["volt"] - source_v) / (0.05 * len(self.socs)), 0), self.supply["curr"])
                current_a = self.load["on"] * self.load["curr"] - self.supply["on"] * charge_a
                passed_s = min(time.monotonic() - self._then_s, 0.005)
                self._then_s += passed_s
                self.socs = [soc - current_a * passed_s * self.speed / 7200 for soc in self.socs]
            self.highest_v = max(self.highest_v, 3 + 1.25 * max(self.socs) - 0.05 * current_a)
            return current_a

    def voltages_v(self):
        current_a = self.current_a()
        return [3 + 1.25 * soc - 0.05 * current_a for soc in self.socs]


class Scpi:
    """An instrument. It knows only the forms in its dialect, and queues an error for anything else."""

    DIALECTS = {  # noqa: RUF012
        "rigol-dp800": ("RIGOL TECHNOLOGIES,DP832,1,0", ":OUTP", ":VOLT", ":CURR", ":OUTP:OVP:VAL", ""),
        "keysight-e36312a": ("Keysight Technologies,E36312A,1,0", "OUTP", "VOLT", "CURR", "VOLT:PROT", ",? ?\\(@1\\)"),
        "keysight-e3631a": ("HEWLETT-PACKARD,E3631A,0,1", "OUTP", "VOLT", "CURR", None, ""),
        "siglent-spd": ("Siglent Technologies,SPD3303X,1,0", "OUTP CH1,", "CH1:VOLT", "CH1:CURR", None, "( CH1)?"),
        "rigol-dl3000": ("RIGOL TECHNOLOGIES,DL3021,1,0", ":INP", None, ":CURR:LEV", ":CURR:VON", ""),
        "siglent-sdl1000x": ("Siglent,SDL1020X-E,1,0", ":INPUT", None, ":CURR:LEV:IMM", ":VOLT:LEV:ON", ""),
    }
    HARMLESS = r"\*CLS|:?INST:NSEL 1|SYST:REM|:OUTP:OVP ON|:FUNC CURR(ENT)?|:CURR:I?RANG \w+|:VOLT:LATC:STAT OFF|"

    def __init__(self, model, battery, most_a=40):
        self.identity, *words, self.suffix = self.DIALECTS[model]
        self.words = dict(zip(words, ("on", "volt", "curr", "limit"), strict=True))
        self.battery, self.state = battery, battery.supply if words[1] else battery.load
        self.most_a, self.heard, self.errors, self.partial, self.deaf = most_a, [], [], b"", False

    def __call__(self, received):
        self.battery.current_a()
        *lines, self.partial = (self.partial + received).split(b"\n")
        answers = [] if self.deaf else [self.hear(line.decode()) for line in lines]
        return "".join(f"{answer}\r\n" for answer in answers if answer is not None).encode()

    def hear(self, line):
        self.heard.append(line)
        line = re.sub(f"{self.suffix}$", "", line)
        own_a = max(self.battery.current_a() * (1 if self.state is self.battery.load else -1), 0)
        if re.fullmatch(r":?MEAS:(VOLT|CURR)(:DC)?\?", line):
            return f"{sum(self.battery.voltages_v()) if 'VOLT' in line else own_a:.4E}"
        if line in ("*IDN?", "SYST:STAT?"):
            return self.identity if line == "*IDN?" else hex(4 + 16 * self.state["on"])
        if line == "SYST:ERR?":
            return '-113,"Undefined header"' if self.errors else '+0,"No error"'
        if line.endswith("?") and line[:-1] in self.words:
            return self.state[self.words[line[:-1]]]
        if (match := re.fullmatch(r"(.+?) ?(ON|OFF|[\d.]+)", line)) and match[1] in self.words:
            key, value = self.words[match[1]], {"ON": 1, "OFF": 0}.get(match[2], match[2])
            if key != "curr" or float(value) <= self.most_a:
                self.state[key] = int(value) if key == "on" else float(value)
        elif not re.fullmatch(self.HARMLESS, line):
            self.errors.append(line)
        return None


def jbd_board(battery):
    def reply(register, data):
        checksum = 0x10000 - len(data) - sum(data)
        return bytes([0xDD, register, 0, len(data)]) + data + struct.pack(">HB", checksum, 0x77)

    def answer(received):
        if received == bytes.fromhex("DD A5 03 00 FF FD 77"):
            current = round(-100 * battery.current_a())
            return reply(3, struct.pack(">Hh17xBBH", 0, current, len(battery.socs), 1, 2981))
        if received == bytes.fromhex("DD A5 04 00 FF FC 77"):
            return reply(4, b"".join(struct.pack(">H", round(1000 * volts)) for volts in battery.voltages_v()))
        return b""

    return answer


def daly_board(battery, sign=1):
    def reply(command, data):
        frame = bytes([0xA5, 1, command, 8]) + data.ljust(8, b"\0")
        return frame + bytes([sum(frame) & 0xFF])

    def answer(received):
        if len(received) != 13 or sum(received[:12]) & 0xFF != received[12]:
            return b""
        current_a, millivolts = (
            battery.current_a(),
            [round(1000 * volts) for volts in battery.voltages_v()] + [9999] * 2,
        )
        frames = {
            0x90: [struct.pack(">HHH", 0, 0, 30000 + round(10 * sign * current_a))],
            0x93: [bytes([2 if current_a > 0 else 1 if current_a < 0 else 0])],
            0x94: [bytes([len(battery.socs), 1])],
            0x95: [struct.pack(">B3H", 1 + k // 3, *millivolts[k : k + 3]) for k in range(0, len(battery.socs), 3)],
            0x96: [bytes([1, 65, 255])],
        }
        return b"".join(reply(received[2], data) for data in frames[received[2]])

    return answer


SMALL_DBC = """VERSION ""
BU_: Pack
BO_ 256 Cells: 8 Pack
 SG_ V1 : 0|16@1+ (1,0) [0|0] "mV" Pack
 SG_ V2 : 16|16@1+ (1,0) [0|0] "mV" Pack
 SG_ Amps : 32|16@1- (0.01,0) [0|0] "A" Pack
 SG_ Heat : 48|8@1+ (1,0) [0|0] "°F" Pack
VAL_ 256 V2 65535 "SNA" ;
"""


def can_device(battery):
    message = cantools.database.load_string(SMALL_DBC, "dbc").get_message_by_name("Cells")

    def frame():
        first_v, second_v = battery.voltages_v()
        values = {"V1": 1000 * first_v, "V2": 1000 * second_v, "Amps": battery.current_a(), "Heat": 77}
        return slcan([(256, message.encode(values))])

    return every(0.01, frame)


def line_printer(battery):
    return every(
        0.02, lambda: "{:.4f},{:.4f},{:.3f},25\r\n".format(*battery.voltages_v(), battery.current_a()).encode()
    )
