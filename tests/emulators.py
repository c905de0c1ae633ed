"""Other people's devices, played at the far end of a pty. They share no code with the drivers under test."""

import re
import struct
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from functools import partial

import cantools
import pytest

import hal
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


def jbd_board(battery, **fields):
    """Its `fields` may be changed while it runs: `switches` is the FET byte, and the others are raw counts too."""

    def reply(register, data):
        checksum = 0x10000 - len(data) - sum(data)
        return bytes([0xDD, register, 0, len(data)]) + data + struct.pack(">HB", checksum, 0x77)

    def answer(received):
        if received == bytes.fromhex("DD A5 03 00 FF FD 77") and not fields.get("silent"):
            usual = {"current": round(-100 * battery.current_a()), "remaining": 0, "capacity": 0}
            values = (usual | {"protection": 0, "soc": 50, "switches": 3} | fields).values()
            probes = [2731 + 10 * each for each in fields.get("probes_c", [25])]
            data = struct.pack(">2xhHH8xHxBBBB", *list(values)[:6], len(battery.socs), len(probes))
            return reply(3, data + struct.pack(f">{len(probes)}H", *probes))
        if received == bytes.fromhex("DD A5 04 00 FF FC 77"):
            return reply(4, b"".join(struct.pack(">H", round(1000 * volts)) for volts in battery.voltages_v()))
        return b""

    answer.fields = fields
    return answer


def daly_board(battery, sign=1, **fields):
    """Its `fields` may be changed while it runs: `switches` as on a JBD board, and `remaining` in mAh.

    It listens to `host` alone, and signs as `number`.
    """

    def reply(command, data):
        frame = bytes([0xA5, fields.get("number", 1), command, 8]) + data.ljust(8, b"\0")
        return frame + bytes([sum(frame) & 0xFF])

    def answer(received):
        if len(received) != 13 or sum(received[:12]) & 0xFF != received[12] or received[1] != fields.get("host", 0x40):
            return b""
        current_a, millivolts = (
            battery.current_a(),
            [round(1000 * volts) for volts in battery.voltages_v()] + [3999] * 2,
        )
        mode, switches = 2 if current_a > 0 else 1 if current_a < 0 else 0, fields.get("switches", 3)
        state = struct.pack(">BBBxI", mode, switches & 1, switches >> 1, fields.get("remaining", 0))
        frames = {
            0x90: [struct.pack(">4H", 0, 0, 30000 + round(10 * sign * current_a), 10 * fields.get("soc", 50))],
            0x93: [] if fields.get("silent") else [state],
            0x94: [bytes([len(battery.socs), 1])],
            0x95: [struct.pack(">B3H", 1 + k // 3, *millivolts[k : k + 3]) for k in range(0, len(battery.socs), 3)],
            0x96: [bytes([1, 65, 255])],
        }
        return b"".join(reply(received[2], data) for data in frames[received[2]])

    answer.fields = fields
    return answer


JK_PASSWORD = b"s3cr3tpass"


def jk_uart_reply(cells_mv, current=0, probes=(25, 25), soc=50, alarms=0, switches=3, ending=b"\xc0\x01", **_):
    """Its arguments are raw counts."""
    data = bytes([0x79, 3 * len(cells_mv)]) + b"".join(struct.pack(">BH", *each) for each in enumerate(cells_mv, 1))
    data += struct.pack(
        ">BHBHBHBHBH", 0x80, 40, 0x81, probes[0], 0x82, probes[1], 0x83, sum(cells_mv) // 10, 0x84, current
    )
    data += struct.pack(">4BBHBHBH", 0x85, soc, 0x86, 2, 0x8A, len(cells_mv), 0x8B, alarms, 0x8C, switches)
    data += b"\xb2" + JK_PASSWORD + ending
    frame = b"NW" + struct.pack(">H4x3B", len(data) + 18, 6, 0, 1) + data + bytes(4) + b"\x68"
    return frame + struct.pack(">I", sum(frame))


def with_modbus_crc(data):
    """By long division, most significant bit first, on the mirrored bits."""
    rest = int("".join(f"{byte:08b}"[::-1] for byte in data), 2) << 16 ^ 0xFFFF << 8 * len(data)
    while rest.bit_length() > 16:
        rest ^= 0x18005 << rest.bit_length() - 17
    return data + int(f"{rest:016b}"[::-1], 2).to_bytes(2, "little")


def jk_pb_reply(cells_mv, charge_ma=0, probes=(250, 250), soc=50, alarms=0, switches=3, number=1, present=0b111, **_):
    block, pack_mv = bytearray(b"\x55\xaa\xeb\x90\x02".ljust(299, b"\0")), sum(cells_mv)
    struct.pack_into(f"<{len(cells_mv)}H", block, 6, *cells_mv)
    spread_mv, power_mw = max(cells_mv) - min(cells_mv), abs(pack_mv * charge_ma) // 1000
    struct.pack_into("<IHH", block, 70, 2 ** len(cells_mv) - 1, pack_mv // len(cells_mv), spread_mv)
    struct.pack_into("<IIihhI3xB", block, 150, pack_mv, power_mw, charge_ma, *probes, alarms, soc)
    block[198], block[199], block[214] = switches & 1, switches >> 1, present
    return bytes(block) + bytes([sum(block) & 0xFF]) + with_modbus_crc(bytes([number, 0x10, 0x16, 0x20, 0, 1]))


def jk_board(battery, protocol="uart", **fields):
    """Its `fields` are those of its replies, and may be changed while it runs. `heard` has every request."""

    def answer(received):
        answer.heard += [received] * bool(received)
        cells_mv, charge_a = [round(1000 * volts) for volts in battery.voltages_v()], -battery.current_a()
        usual = {"cells_mv": cells_mv, "charge_ma": round(1000 * charge_a)}
        usual["current"] = round(100 * abs(charge_a)) | 0x8000 * (charge_a > 0)
        asked = {
            "uart": bytes.fromhex("4E57 0013 00000000 06 03 00 00 00000000 68 00000129"),
            "pb": with_modbus_crc(bytes([fields.get("number", 1)]) + bytes.fromhex("10 1620 0001 02 0000")),
        }
        if received != asked[protocol] or fields.get("silent"):
            return b""
        return (jk_uart_reply if protocol == "uart" else jk_pb_reply)(**usual | fields)

    answer.fields, answer.heard = fields, []
    return answer


BOARDS = {"jbd": jbd_board, "daly": daly_board, "jk": jk_board, "jk-pb": partial(jk_board, protocol="pb")}


@contextmanager
def board_bench(kind, battery=None, keys=(), **fields):
    """Yields a bench, and its emulator's fields."""
    board, kind = BOARDS[kind](battery or Battery(), **fields), kind.removesuffix("-pb")
    with on_pty(board) as port, hal.open_bench(f"{kind}:{port}", period_s=0.01, **dict(keys)) as bench:
        yield bench, board.fields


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
