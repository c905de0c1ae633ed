"""Other people's devices, played at the far end of a pty. They share no code with the drivers under test."""

import re
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import cantools
import pytest

from hal.links.listening import PtyLink, SocketLink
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
def answering(link, answer):
    """Yields its port. Whatever answer(received bytes) returns is sent back; it is called at least every 10 ms."""

    def work(going):
        while going():
            link.write(answer(link.read()))

    try:
        with in_background(work):
            yield link.name
    finally:
        link.close()


def on_pty(answer):
    return answering(PtyLink(), answer)


def on_socket(answer):
    """Like many instruments, it serves one connection at a time."""
    return answering(SocketLink("socket://127.0.0.1:0"), answer)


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
    """Without -P, one started in the clone would import the source, not the wheel, and compile every kernel again."""
    command = [sys.executable, "-P", "-m", "bms", *map(str, arguments)]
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
    """An instrument with three channels, of which one has the battery. It queues an error for any form it lacks.

    `modes` are left on by an earlier user, on that channel. A `stuck` one ignores the command that ends it.
    """

    # The identity, then the header of each thing that can be set and asked for.
    DIALECTS = {  # noqa: RUF012
        "rigol-dp800": (
            "RIGOL TECHNOLOGIES,DP832,1,0",
            {"OUTP": "on", "VOLT": "volt", "CURR": "curr", "OUTP:OVP:VAL": "limit", "OUTP:OVP": "ovp"}
            | {"TIMER": "timer", "DELAY": "delayer", "OUTP:TRAC": "tracking"},
        ),
        "keysight-e36312a": (
            "Keysight Technologies,E36312A,1,0",
            {"OUTP": "on", "VOLT": "volt", "CURR": "curr", "VOLT:PROT": "limit", "OUTP:DEL:FALL": "off-delay"}
            | {"VOLT:MODE": "voltage-list", "CURR:MODE": "current-list", "OUTP:TRAC": "tracking"}
            | {"OUTP:COUP:CHAN": "coupling", "OUTP:PAIR": "pair"},
        ),
        "keysight-e3631a": (
            "HEWLETT-PACKARD,E3631A,0,1",
            {"OUTP": "on", "VOLT": "volt", "CURR": "curr", "OUTP:TRAC": "tracking"},
        ),
        "siglent-spd": (
            "Siglent Technologies,SPD3303X,1,0",
            {"OUTP": "on", "VOLT": "volt", "CURR": "curr", "TIMER": "timer", "OUTP:TRACK": "pair"},
        ),
        "rigol-dl3000": (
            "RIGOL TECHNOLOGIES,DL3021,1,0",
            {"INP": "on", "CURR:LEV": "curr", "CURR:VON": "limit", "FUNC:MODE": "battery", "TRAN": "transient"},
        ),
        "siglent-sdl1000x": (
            "Siglent,SDL1020X-E,1,0",
            {"INPUT": "on", "CURR:LEV:IMM": "curr", "VOLT:LEV:ON": "limit", "FUNC:MODE": "list", "FUNC": "list"}
            | {"SHORT:STATE": "short", "EXT:MODE": "external"},
        ),
    }
    CHANNEL = {  # noqa: RUF012
        "rigol-dp800": r"^SOUR(\d):|CH(\d),?",
        "keysight-e36312a": r",? ?\(@(\d)\)",
        "siglent-spd": r"^CH(\d):|CH(\d),?",
    }
    # What each mode's query gives when it is off and on, and the argument that ends it.
    MODES = {  # noqa: RUF012
        **dict.fromkeys(("timer", "delayer", "tracking", "transient"), ("OFF", "ON", "OFF")),
        **dict.fromkeys(("voltage-list", "current-list"), ("FIX", "LIST", "FIX")),
        "off-delay": ("+0.000000E+00", "+5.000000E-01", "0"),
        "coupling": ("NONE", '"CH1,CH2"', "NONE"),
        "pair": ("OFF", "ser", "0"),
        "battery": ("FIX", "BATT", "FIX"),
        "list": ("BASIC", "LIST", "CURRENT"),
        "short": ("0", "1", "OFF"),
        "external": ("INT", "EXTI", "INT"),
    }
    HARMLESS = r"SYST:REM|ABOR|FUNC CURR|CURR:I?RANG \w+|VOLT:LATC:STAT OFF|"

    def __init__(self, model, battery, most_a=40, channel=1, modes=(), stuck=False):
        self.model, (self.identity, self.words) = model, self.DIALECTS[model]
        self.battery, self.state = battery, battery.supply if "VOLT" in self.words else battery.load
        self.channels = {number: dict.fromkeys(self.state, 0) for number in (1, 2, 3)} | {channel: self.state}
        self.channel, self.selected, self.modes, self.stuck = channel, 1, set(modes), stuck
        self.most_a, self.heard, self.errors, self.partial, self.deaf = most_a, [], [], b"", False

    def __call__(self, received):
        self.battery.current_a()
        *lines, self.partial = (self.partial + received).split(b"\n")
        answers = [] if self.deaf else [self.hear(line.decode().removesuffix("\r")) for line in lines]
        return "".join(f"{answer}\r\n" for answer in answers if answer is not None).encode()

    def hear(self, line):
        self.heard.append(line)
        return [self._obey(part.removeprefix(":")) for part in line.split(";")][-1]

    def _obey(self, command):
        named = re.search(self.CHANNEL.get(self.model, "$^x"), command)
        channel = int(named[named.lastindex]) if named else self.selected
        command = command.replace(named[0], "").strip() if named else command
        header, _, argument = command.partition(" ")
        if header.endswith("?") and (answer := self._answer(header[:-1], channel)) is not None:
            return answer
        key = self.words.get(header)
        if header == "INST:NSEL":
            self.selected = int(argument)
        elif header == "*CLS":
            self.errors.clear()
        elif key in self.MODES:
            if argument == self.MODES[key][2] and self._reaches(key, channel) and not self.stuck:
                self.modes.discard(key)
        elif key:
            value = float({"ON": 1, "OFF": 0}.get(argument, argument))
            if key != "curr" or value <= self.most_a:
                self.channels[channel][key] = int(value) if key == "on" else value
        elif not re.fullmatch(self.HARMLESS, command):
            self.errors.append(command)
        return None

    def _reaches(self, mode, channel):
        is_shared = mode in ("coupling", "pair") or (mode == "tracking" and self.model != "rigol-dp800")
        return is_shared or channel == self.channel

    def _answer(self, header, channel):
        if re.fullmatch(r"MEAS:(VOLT|CURR)(:DC)?", header):
            own_a = max(self.battery.current_a() * (1 if self.state is self.battery.load else -1), 0)
            return f"{(sum(self.battery.voltages_v()) if 'VOLT' in header else own_a) * (channel == self.channel):.4E}"
        if header == "SYST:STAT":
            outputs = 16 * self.channels[1]["on"] + 32 * self.channels[2]["on"]
            return hex(4 + 8 * ("pair" in self.modes) + outputs + (32 << self.channel) * ("timer" in self.modes))
        if (key := self.words.get(header)) in self.MODES:
            return self.MODES[key][key in self.modes and self._reaches(key, channel)]
        error = '-113,"Undefined header"' if self.errors else '+0,"No error"'
        return {"*IDN": self.identity, "SYST:ERR": error}.get(header, self.channels[channel].get(key))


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


def line_of(battery):
    return "{:.4f},{:.4f},{:.3f},25\r\n".format(*battery.voltages_v(), battery.current_a()).encode()


def line_printer(battery):
    return every(0.02, lambda: line_of(battery))
