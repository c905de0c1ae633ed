"""The SCPI safeguards, with the watchdog in a thread, links in memory and a clock that only sleeping moves.

That makes them quick enough for benchmarks/mutants.py. test_scpi_watchdog.py has real processes and real time.
"""

import math
import os
import subprocess
import threading
import time
from contextlib import nullcontext, suppress
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from emulators import Battery, Scpi, wait_for
from support import linear_cell

import hal
from cells import InputError
from hal import BenchError, Command, Contactor, Mode, Sample, Setpoint
from hal.scpi import instrument, relay, watchdog, watchdog_process
from hal.scpi.actuator import Actuator
from hal.scpi.instrument import InstrumentOptions

CELL = linear_cell()  # 2.5 to 4.2 V, 20 A out and 10 A in
SUPPLIES = ["rigol-dp800", "keysight-e36312a", "keysight-e3631a", "siglent-spd"]
OWN_MODEL = {
    "role": "supply",
    "identity": "dp8",
    "select": ["INST:NSEL {channel}"],
    "on": "OUTP ON",
    "off": "OUTP OFF",
    "is_on": "OUTP?",
    "measure_voltage": "MEAS:VOLT?",
    "measure_current": "MEAS:CURR?",
    "current": {"set": "CURR {value}", "get": "CURR?"},
    "voltage": {"set": "VOLT {value}", "get": "VOLT?"},
}


def flow(value, mode=Mode.CURRENT, **bounds):
    return Command(Setpoint(mode, value, **bounds), Contactor.CLOSED)


def soon(condition):
    wait_for(condition, timeout_s=3)


class Clock:
    now_s = 0.0

    def monotonic(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds


class Wire:
    """Stands for SerialLink and the cable. Each of `mishaps` is called before a write, and may raise or block."""

    def __init__(self, device, clock):
        self.device, self.clock, self.delay_s = device, clock, 0.0
        self.is_open, self.openings, self.mishaps, self.writes, self.arriving = False, 0, [], [], []

    def open(self):
        if self.is_open:
            raise BenchError("another program has it open.")
        self.is_open, self.openings = True, self.openings + 1
        return self

    def write(self, data):
        if self.mishaps:
            self.mishaps.pop(0)()
        self.writes.append((self.clock.now_s, data))
        if answer := self.device(data):
            self.arriving.append((self.clock.now_s + self.delay_s, answer))

    def read(self):
        if self.arriving and self.arriving[0][0] <= self.clock.now_s:
            return self.arriving.pop(0)[1]
        self.clock.sleep(0.01)
        return b""

    def discard(self):
        self.arriving = [each for each in self.arriving if each[0] > self.clock.now_s]

    def seen(self):
        return "Check the cable."

    def close(self):
        self.is_open = False


def break_link():
    raise BenchError("the link failed.")


class Process:
    """Stands for Popen. Once killed, it does nothing more, and its ports are free."""

    def __init__(self, wires):
        (requests, stdin), (stdout, replies) = os.pipe(), os.pipe()
        self.stdin, self.stdout = os.fdopen(stdin, "wb", 0), os.fdopen(stdout, "rb", 0)
        self._requests, self._replies = os.fdopen(requests, "rb"), os.fdopen(replies, "wb")
        self.wires, self.hung, self.killed, self.told_to_end = wires, False, False, False
        self.thread = threading.Thread(target=self._run, daemon=True)
        self.thread.start()

    def _run(self):
        with self._replies, suppress(OSError):
            watchdog_process.serve((line for line in self._requests if not self.hung), self._replies, self._poll)

    def _poll(self):
        while self.hung:
            time.sleep(3600)
        return self.told_to_end

    def kill(self):
        if not self.killed and self.thread.is_alive():
            self.hung = self.killed = True
            self._replies.close()
            for wire in self.wires.values():
                wire.close()

    def wait(self, timeout):
        pass


class Rig:
    def __init__(self, monkeypatch):
        self.clock, self.wires, self.process = Clock(), {}, None
        monkeypatch.setattr(instrument, "time", self.clock)
        monkeypatch.setattr(watchdog, "time", self.clock)
        monkeypatch.setattr(watchdog, "SerialLink", lambda address, baud, form: self.wires[address].open())
        monkeypatch.setattr(watchdog_process, "_TICK_S", 0.001)
        monkeypatch.setattr(subprocess, "Popen", self._start)

    def _start(self, *arguments, **keys):
        self.process = Process(self.wires)
        return self.process

    def connect(self, supply="rigol-dp800", load="rigol-dl3000", socs=(0.5,), file=None, **keys):
        """Returns the bench's keys. The emulators become `supply` and `load`. A cell at 0.5 rests at 3.625 V."""
        self.battery, options = Battery(socs, speed=0), {}
        for role, model in (("supply", supply), ("load", load)):
            if model:
                setattr(self, role, Scpi(model, self.battery, **keys))
                self.wires[role] = Wire(getattr(self, role), self.clock)
                options[role] = {"model": str(file or model), "address": role, "channel": keys.get("channel", 1)}
        return options

    def open(self, *models, cell=CELL, parallel=1, **keys):
        options = {role: InstrumentOptions.parse(each) for role, each in self.connect(*models, **keys).items()}
        self.actuator = Actuator(options.get("supply"), options.get("load"), Path(), cell, parallel, 3.0)
        self.apply = self.actuator.apply
        self.read()
        return self

    def read(self, voltage_v=None, measure_current=True):
        sample = Sample(0.0, math.nan, np.array(voltage_v or self.battery.voltages_v()), np.empty(0))
        self.actuator.complete(sample, measure_current)
        return sample

    def stall(self, seconds):
        self.clock.sleep(seconds)
        time.sleep(0.03)  # many ticks of the watchdog

    def answer(self, device, ending, answer):
        """From now on, the device gives this answer to the lines with this ending, and does not obey them."""
        hear = device.hear
        device.hear = lambda line: answer if line.endswith(ending) else hear(line)

    @property
    def on(self):
        return [role for role in ("supply", "load") if getattr(self.battery, role)["on"]]


@pytest.fixture
def rig(monkeypatch):
    rig = Rig(monkeypatch)
    yield rig
    if rig.process:
        rig.process.stdin.close()
        rig.process.thread.join(0 if rig.process.hung else 3)


def own_model(folder, **keys):
    (folder / "own.toml").write_text(tomli_w.dumps(OWN_MODEL | keys))
    return folder / "own.toml"


# Limits


@pytest.mark.parametrize(
    ("command", "parallel", "current_a"),
    [
        (flow(35), 1, 20),
        (flow(99), 2, 40),
        (flow(5, max_discharge_a=3), 1, 3),
        (flow(5, max_discharge_a=0), 1, 0),
        (flow(999, Mode.POWER), 1, 20),
        (flow(7.25, Mode.POWER), 1, 2),
        (flow(-35), 1, -10),
        (flow(-35), 2, -20),
        (flow(-5, max_charge_a=2), 1, -2),
        (flow(-5, max_charge_a=0), 1, 0),
        (flow(3.0, Mode.VOLTAGE, max_charge_a=2), 1, -2),
        (flow(5, Mode.OFF), 1, 0),
        (flow(0.001), 1, 0.001),
        (flow(-0.001), 1, -0.001),
        (flow(0.0009), 1, 0),
        (flow(-0.0009), 1, 0),
    ],
)
def test_the_current_is_clamped_to_the_cells_and_the_setpoints_limits(rig, command, parallel, current_a):
    rig.open(parallel=parallel).apply(command)
    assert (rig.battery.load["curr"], rig.battery.supply["curr"]) == (max(current_a, 0), max(-current_a, 0))
    assert rig.on == ["load"] * (current_a > 0) + ["supply"] * (current_a < 0)


@pytest.mark.parametrize(
    ("socs", "command", "string_v"),
    [
        ([0.5], flow(-1), 4.22),
        ([0.5], flow(-1, ceiling_v=3.9), 3.9),
        ([0.5], flow(4.0, Mode.VOLTAGE), 4.0),
        ([0.5], flow(4.0, Mode.VOLTAGE, ceiling_v=3.9), 3.9),
        ([0.5], flow(5.0, Mode.VOLTAGE), 4.22),
        ([0.5], flow(-1.0, Mode.VOLTAGE), 0),
        ([0.4, 0.8], flow(-1, ceiling_v=4.1), 7.7),  # 3.5 V and 4 V, and each may rise by 0.1 V
    ],
)
def test_ceiling_v_a_hold_and_the_cells_limit_cap_the_supplys_voltage(rig, socs, command, string_v):
    rig.open(socs=socs).apply(command)
    assert rig.battery.supply["volt"] == pytest.approx(string_v)


@pytest.mark.parametrize(
    ("cells_v", "own_v", "string_v"),
    [([3.6, 4.2], "7.9", 7.8), ([3.6, 3.6], "9", 8.44), ([3.6, 4.0], "9.9E37", 7.8), ([3.9], "4.5", 4.1)],
)
def test_a_string_is_steered_in_half_steps_and_never_beyond_its_limit(rig, cells_v, own_v, string_v):
    rig.open(socs=[0.5] * len(cells_v)).apply(flow(-1, ceiling_v=4.1))
    rig.answer(rig.supply, "MEAS:VOLT? CH1", own_v)
    rig.read(cells_v)
    rig.apply(flow(-1, ceiling_v=4.1))
    assert rig.battery.supply["volt"] == pytest.approx(string_v)


def test_the_instruments_get_limits_of_their_own_before_any_current(rig):
    rig.open(socs=[0.5, 0.5])
    rig.battery.load |= {"on": 1, "curr": 0.1}
    rig.battery.supply |= {"curr": 3, "volt": 30}
    rig.apply(flow(0))
    assert rig.battery.load == {"on": 0, "curr": 0, "limit": 4.9}
    assert rig.battery.supply == {"on": 0, "curr": 0, "volt": 2 * CELL.limits.full_voltage_v, "limit": 8.5, "ovp": 1}


def test_the_supply_and_the_load_are_never_on_together_and_settings_come_before_the_switch(rig):
    states = []
    rig.open().apply(flow(0))
    for wire in rig.wires.values():
        wire.mishaps = [lambda: states.append((rig.on, rig.battery.current_a()))] * 99
    for current_a in (2, -1, 3, 0):
        rig.apply(flow(current_a))
        assert rig.read().current_a == current_a
    assert {(*on, current_a) for on, current_a in states} == {(0,), ("load", 2), ("supply", -1), ("load", 3)}
    assert math.isnan(rig.read(measure_current=False).current_a)


@pytest.mark.parametrize(("models", "sign"), [(("rigol-dp800", None), -1), ((None, "rigol-dl3000"), 1)])
def test_a_current_that_the_rig_cannot_give_switches_it_off(rig, models, sign):
    rig.open(*models).apply(flow(sign))
    assert rig.read().current_a == sign
    rig.apply(flow(-sign))
    assert rig.on == []


@pytest.mark.parametrize("contactor", [Contactor.OPEN, Contactor.PRECHARGE])
def test_a_stop_is_sent_even_to_an_output_that_is_thought_to_be_off(rig, contactor):
    rig.open().apply(flow(1))
    rig.battery.supply["on"], rig.supply.partial = 1, b":SOUR1:CU"
    rig.apply(Command(Setpoint(Mode.CURRENT, 1), contactor))
    assert rig.on == []


def test_no_current_flows_without_a_cell_or_before_every_cell_has_been_read(rig):
    options = InstrumentOptions.parse(rig.connect(socs=[0.5, 0.5])["load"])
    rig.actuator = Actuator(None, options, Path(), CELL, 1, 3.0)
    for reading in ([math.nan, 3.6], [math.inf, 3.6], [3.6, math.nan]):
        with pytest.raises(BenchError, match="before every cell"):
            rig.actuator.apply(flow(1))
        rig.read(reading)
    rig.actuator.apply(flow(1))
    rig.actuator.close()
    with pytest.raises(InputError, match="cell="):
        rig.open(cell=None).apply(flow(1))


@pytest.mark.parametrize(
    ("load", "seen_v", "refused"),
    [
        *(("rigol-dl3000", seen_v, True) for seen_v in ("0", "5.92", "8.58", "nan")),
        *(("rigol-dl3000", seen_v, False) for seen_v in ("5.94", "8.56")),
        *((None, seen_v, refused) for seen_v, refused in (("0.9", False), ("1.1", True), ("7.25", False))),
    ],
)
def test_the_instrument_must_see_the_sum_of_the_cells_but_an_idle_supply_may_read_zero(rig, load, seen_v, refused):
    rig.open("rigol-dp800", load, socs=[0.5, 0.5])
    rig.answer(rig.load if load else rig.supply, ("VOLT:DC?", "VOLT? CH1"), seen_v)
    with pytest.raises(BenchError, match=r"add up to 7\.25 V") if refused else nullcontext():
        rig.apply(flow(-1))
    assert rig.on == ([] if refused else ["supply"])


# What an instrument says


@pytest.mark.parametrize(
    ("ending", "answer", "cause"),
    [
        (":SOUR1:CURR?", "0.02", "but holds 0.02"),
        (":SOUR1:VOLT?", "4", "but holds 4"),
        ("OVP:VAL? CH1", "what", "but holds nan"),
        ("CH1,ON", None, "did not switch on"),
        (":OUTP? CH1", "maybe", "did not switch off"),
        ("SYST:ERR?", '-221,"Conflict"', "refused its set-up"),
        ("SYST:ERR?", None, r"did not answer SYST:ERR\?. Check the cable"),
    ],
)
def test_no_current_flows_unless_every_setting_is_read_back(rig, ending, answer, cause):
    rig.answer(rig.open().supply, ending, answer)
    with pytest.raises(BenchError, match=cause):
        rig.apply(flow(-1))
    assert rig.on == []


def test_a_setting_that_failed_is_not_taken_for_the_one_before_it(rig):
    rig.open().apply(flow(1))
    rig.answer(rig.load, "CURR:LEV?", "1.01")
    with pytest.raises(BenchError, match="but holds"):
        rig.apply(flow(5))
    rig.apply(flow(1))
    assert rig.battery.load["curr"] == 1


def test_a_switch_that_failed_is_not_taken_for_off(rig):
    rig.open().apply(flow(0))
    rig.wires["load"].mishaps = [int, int, int, break_link]  # the setting, its query, the switch and its query
    with pytest.raises(BenchError, match="link failed"):
        rig.apply(flow(1))
    assert rig.on == ["load"]
    rig.apply(flow(0))
    assert rig.on == []


def test_a_command_that_changes_nothing_sends_nothing(rig):
    rig.open()
    for command in (flow(1), flow(-1), flow(0)):
        rig.apply(command)
        heard = len(rig.load.heard + rig.supply.heard)
        rig.apply(command)
        assert len(rig.load.heard + rig.supply.heard) == heard


@pytest.mark.parametrize("model", SUPPLIES)
def test_an_output_that_went_off_by_itself_is_reported(rig, model):
    rig.open(model, None, channel=2).apply(flow(-1))
    rig.battery.supply["on"], rig.supply.channels[1]["on"] = 0, 1
    with pytest.raises(BenchError, match="switched itself off"):
        rig.read()


@pytest.mark.parametrize(("model", "ending"), [("siglent-spd", "STAT?"), ("rigol-dp800", "OUTP? CH1")])
def test_a_stop_is_confirmed_only_by_an_answer_that_says_off(rig, model, ending):
    rig.open(model, None).apply(flow(-1))
    rig.answer(rig.supply, ending, "?")
    with pytest.raises(BenchError, match="did not switch off"):
        rig.apply(Command())


@pytest.mark.parametrize(("answer", "current_a"), [("9.9E37", math.nan), ("-9.9E37", math.nan), ("1.5 A", 1.5)])
def test_only_a_plain_number_is_a_reading(rig, answer, current_a):
    rig.answer(rig.open().load, "CURR:DC?", answer)
    np.testing.assert_equal(rig.read().current_a, current_a)


def test_junk_after_an_answer_is_not_the_next_answer(rig):
    rig.answer(rig.open().load, "VOLT:DC?", "3.6\n7")
    assert rig.actuator.measure_v() == 3.6
    rig.wires["load"].arriving.append((0, b"8\n"))
    assert rig.read().current_a == 0


def test_an_answer_may_take_until_timeout_s(rig):
    rig.open().wires["load"].delay_s = 1.9
    start_s = rig.clock.now_s
    assert rig.actuator.measure_v() == 3.625
    rig.wires["load"].delay_s = 2.1
    with pytest.raises(BenchError, match="did not answer"):
        rig.actuator.measure_v()
    assert rig.clock.now_s - start_s == pytest.approx(3.9, abs=0.1)


@pytest.mark.parametrize(
    ("keys", "error", "cause"),
    [
        ({"identity": "E3631"}, BenchError, "calls itself"),
        ({"role": "load"}, InputError, "is no supply"),
        ({"voltage": None}, InputError, "is no supply"),
        ({"modes": [{"name": "timer", "on": "("}]}, InputError, "modes"),
    ],
)
def test_a_wrong_instrument_is_refused_and_its_port_freed(rig, tmp_path, keys, error, cause):
    (tmp_path / "own.toml").write_text(
        tomli_w.dumps({key: value for key, value in (OWN_MODEL | keys).items() if value})
    )
    with pytest.raises(error, match=cause):
        rig.open("rigol-dp800", None, file=tmp_path / "own.toml")
    assert (rig.wires["supply"].is_open, rig.process.stdin.closed) == (False, True)


def test_a_scpi_bench_measures_with_its_instruments(rig):
    with pytest.raises(InputError, match="needs a"):
        hal.open_bench("scpi")
    with hal.open_bench("scpi", cell=CELL, period_s=0.005, **rig.connect()) as bench:
        bench.read()
        bench.write(flow(2))
        sample = bench.read()
        assert (sample.current_a, *sample.voltage_v, *sample.temperature_c) == (2, 3.525)
        assert (bench.info.watchdog, bench.info.sign_in_doubt) == (False, False)
    assert rig.on == []


# Channels and left-over modes


@pytest.mark.parametrize("ending", ["a stop", "the watchdog"])
@pytest.mark.parametrize("model", [*SUPPLIES, "own"])
def test_every_command_reaches_its_own_channel_whichever_is_selected(rig, tmp_path, model, ending):
    file = own_model(tmp_path) if model == "own" else None
    rig.open("rigol-dp800" if file else model, None, channel=2, file=file)
    supply, hear = rig.supply, rig.supply.hear
    others = [supply.channels[number] for number in (1, 3)]
    for other in others:
        other |= {"on": 1, "volt": 5, "curr": 0.1, "limit": 6}

    def hear_and_select_another(line):
        answer = hear(line)
        if not (file and "NSEL" in line):
            supply.selected = 1
        return answer

    supply.hear, supply.selected = hear_and_select_another, 1
    rig.apply(flow(-1))
    assert (rig.read().current_a, rig.actuator.measure_v()) == (-1, 3.675)
    rig.apply(Command()) if ending == "a stop" else rig.stall(3)
    soon(lambda: rig.on == [])
    assert (others, supply.errors) == ([{"on": 1, "volt": 5, "curr": 0.1, "limit": 6}] * 2, [])


LEFT_OVER = [
    (model, mode) for model, (_, words) in Scpi.DIALECTS.items() for mode in sorted(Scpi.MODES.keys() & words.values())
]


@pytest.mark.parametrize("stuck", [False, True])
@pytest.mark.parametrize(("model", "mode"), LEFT_OVER)
def test_a_left_over_mode_is_cleared_or_refused(rig, model, mode, stuck):
    is_supply = model in SUPPLIES
    if (mode, stuck) == ("transient", True):
        stuck = False  # no query of it is known to be reliable
    rig.open(*((model, None) if is_supply else (None, model)), channel=1 + is_supply, modes=[mode], stuck=stuck)
    refused = stuck or (model, mode) == ("keysight-e36312a", "pair")
    with pytest.raises(BenchError, match="mode, where it would not follow") if refused else nullcontext():
        rig.apply(flow(-1 if is_supply else 1))
    assert (bool(rig.on), bool((rig.supply if is_supply else rig.load).modes)) == (not refused, refused)


def test_tracking_on_another_channel_is_refused(rig):
    rig.answer(rig.open().supply, "TRAC? CH2", "ON")
    with pytest.raises(BenchError, match="tracking"):
        rig.apply(flow(-1))


def test_modes_are_cleared_with_the_output_off_and_a_timer_cannot_leave_it_on(rig):
    rig.open().battery.supply["on"], seen = 1, []
    hear = rig.supply.hear

    def hear_as_the_delayer_switches_on(line):
        if line.endswith("DELAY OFF"):
            seen.append(rig.on)
            rig.battery.supply["on"] = 1
        return hear(line)

    rig.supply.hear = hear_as_the_delayer_switches_on
    rig.apply(flow(0))
    assert (seen, rig.on) == ([[]], [])


def test_what_was_changed_by_hand_during_a_stop_is_set_again(rig):
    rig.open().apply(flow(-1))
    rig.apply(Command())
    rig.supply.modes.add("timer")
    rig.battery.supply["limit"] = 30
    rig.apply(flow(-1))
    assert (rig.supply.modes, rig.battery.supply["limit"]) == (set(), 4.25)


def test_firmware_without_a_mode_is_not_refused_and_costs_little_time(rig):
    rig.open()
    rig.supply.words = {header: key for header, key in rig.supply.words.items() if key != "tracking"}
    rig.apply(flow(-1))
    assert (rig.on, rig.clock.now_s < 1) == (["supply"], True)


@pytest.mark.parametrize("stuck", [False, True])
def test_a_slow_answer_about_a_mode_is_still_heard(rig, stuck):
    rig.open(None, "rigol-dl3000", modes=["battery"], stuck=stuck)
    wire, hear = rig.wires["load"], rig.load.hear

    def hear_slowly(line):
        wire.delay_s = 1.0 if line in (":FUNC:MODE?", "*IDN?") else 0.0
        return hear(line)

    rig.load.hear = hear_slowly
    with pytest.raises(BenchError, match="battery") if stuck else nullcontext():
        rig.apply(flow(1))
    assert bool(rig.on) != stuck


def test_an_instrument_is_put_in_remote_once_and_gets_its_pause_after_every_line(rig):
    rig.open("keysight-e3631a", None).apply(flow(-1))
    rig.stall(3)
    rig.actuator.close()
    assert rig.supply.heard.count("SYST:REM") == 1
    assert np.diff([time_s for time_s, _ in rig.wires["supply"].writes]).min() > 0.099


# The watchdog


@pytest.mark.parametrize(
    ("keys", "limit_s"), [({}, 3), ({"period_s": 5}, 15), ({"watchdog_s": 20}, 20), ({"watchdog_s": "1 s"}, 1)]
)
def test_the_watchdog_fires_a_little_before_3_s_three_periods_or_watchdog_s(rig, keys, limit_s):
    with hal.open_bench("scpi", cell=CELL, **{"period_s": 0.005} | keys, **rig.connect()) as bench:
        rig.actuator = bench._actuator  # a sample from the bench would take a period of real time
        rig.read()
        for _ in range(2):
            bench.write(flow(1))
            rig.stall(max(limit_s - 0.51, 0.74))
        assert rig.on == ["load"]
        rig.stall(0.02)
        soon(lambda: rig.on == [])


def test_after_the_watchdog_only_a_safe_command_is_heard(rig):
    rig.open().apply(flow(1))
    for _ in range(2):
        rig.stall(3)
        for command in (flow(1), flow(-1), flow(0), Command(contactor=Contactor.PRECHARGE), flow(1)):
            with pytest.raises(BenchError, match="watchdog"):
                rig.apply(command)
        with pytest.raises(BenchError, match="watchdog"):
            rig.read()
        soon(lambda: rig.on == [])
        rig.apply(Command())
        rig.apply(flow(-1))
        rig.stall(1)
        assert rig.read().current_a == -1


def test_the_watchdog_is_armed_before_the_output_goes_on(rig):
    rig.open().apply(flow(0))
    rig.wires["load"].mishaps = [int, int, int, break_link]
    with pytest.raises(BenchError, match="link failed"):
        rig.apply(flow(1))
    rig.stall(3)
    soon(lambda: rig.on == [])


def test_reading_is_no_heartbeat(rig):
    rig.open().apply(flow(1))
    rig.stall(2)
    rig.read()
    rig.stall(1)
    soon(lambda: rig.on == [])


def test_a_very_slow_instrument_gets_a_heartbeat_for_each_step(rig):
    rig.open().apply(flow(1))
    for wire in rig.wires.values():
        wire.mishaps = [lambda: rig.stall(0.6)] * 99
    rig.stall(2)
    rig.apply(flow(-1))
    rig.stall(2)
    assert rig.on == ["supply"]
    for wire in rig.wires.values():
        wire.mishaps = []


@pytest.mark.parametrize("ending", ["silence", "close", "end of input", "a signal", "its death"])
@pytest.mark.parametrize("commands", [[], [flow(1), flow(0)], [flow(1), Command()]])
def test_outputs_that_we_did_not_leave_on_are_never_touched(rig, commands, ending):
    rig.open()
    for command in commands:
        rig.apply(command)
    rig.battery.load["on"] = 1
    if ending == "silence":
        rig.stall(1000)
        rig.read()
    elif ending == "its death":
        rig.process.kill()
        with pytest.raises(BenchError, match="watchdog process"):
            rig.read()
        rig.actuator.close()
    else:
        end(rig, ending)
    assert rig.on == ["load"]


def end(rig, ending):
    if ending == "close":
        rig.actuator.close()
    elif ending == "end of input":
        rig.process.stdin.close()
    else:
        rig.process.told_to_end = True
    soon(lambda: not any(wire.is_open for wire in rig.wires.values()))


@pytest.mark.parametrize("ending", ["close", "end of input", "a signal"])
def test_the_watchdog_switches_off_before_it_ends(rig, ending):
    rig.open().apply(flow(-1))
    rig.wires["supply"].mishaps = [lambda: time.sleep(0.03)]
    end(rig, ending)
    assert rig.on == []


def test_the_off_command_follows_a_newline_and_is_repeated(rig):
    rig.open("rigol-dp800", None).apply(flow(-1))
    rig.supply.partial, wire = b":SOUR1:CU", rig.wires["supply"]
    wire.writes.clear()
    end(rig, "close")
    assert [data for _, data in wire.writes] == [b"\r\n:OUTP CH1,OFF\r\n"] * 3
    assert (rig.on, np.diff([time_s for time_s, _ in wire.writes])) == ([], pytest.approx([0.1, 0.1]))


@pytest.mark.parametrize(("failures", "on"), [(1, []), (2, ["supply"])])
def test_a_link_that_fails_is_opened_again_once(rig, failures, on):
    rig.open().apply(flow(-1))
    rig.wires["supply"].mishaps = [break_link] * failures
    end(rig, "close")
    assert (rig.on, rig.wires["supply"].openings) == (on, 2)


def test_a_link_that_hangs_does_not_hold_up_the_other(rig):
    rig.open().apply(flow(-1))
    rig.wires["load"].mishaps = [(freed := threading.Event()).wait]
    try:
        rig.stall(3)
        soon(lambda: rig.on == [])
        with pytest.raises(BenchError, match="no command came"):
            rig.actuator.measure_v()
    finally:
        freed.set()


def test_a_write_that_waited_for_its_port_cannot_follow_the_off_command(rig):
    rig.connect()
    monitor, refused = watchdog.Watchdog(), []
    monitor.add("load", ["load", 9600, [":INP OFF"], 0])
    monitor.heartbeat(1)
    rig.wires["load"].mishaps = [(freed := threading.Event()).wait]

    def write(line):
        try:
            monitor.use("load", "write", line)
        except BenchError:
            refused.append(line)

    for line in ("*CLS\n", ":INP ON\n"):
        threading.Thread(target=write, args=[line], daemon=True).start()
        time.sleep(0.05)
    monitor.fire("it fired")
    freed.set()
    soon(lambda: refused == [":INP ON\n"])
    monitor.close()


def test_a_watchdog_that_is_ending_cannot_be_reset():
    monitor = watchdog.Watchdog()
    monitor.close()
    assert not monitor.reset()
    with pytest.raises(BenchError, match="watchdog"):
        monitor.heartbeat(1)


def test_a_safe_command_waits_until_the_watchdog_has_finished(rig):
    rig.open("rigol-dp800", None).apply(flow(-1))
    rig.wires["supply"].mishaps = [lambda: time.sleep(0.2)]
    rig.stall(3)
    assert not rig.actuator._relay._call("reset")
    rig.apply(Command())
    rig.apply(flow(-1))
    time.sleep(0.05)
    assert rig.on == ["supply"]


def test_a_safe_command_that_is_interrupted_leaves_the_watchdog_armed(rig):
    rig.open().apply(flow(-1))
    rig.wires["supply"].mishaps = [break_link] * 2
    rig.stall(3)
    rig.actuator._relay.reset()
    assert rig.on == ["supply"]
    rig.stall(3)
    soon(lambda: rig.on == [])


def test_a_stop_that_fails_makes_the_watchdog_open_the_link_again(rig):
    rig.open().apply(flow(-1))
    rig.wires["supply"].mishaps = [break_link] * 2
    with pytest.raises(BenchError, match="link failed"):
        rig.apply(Command())
    soon(lambda: rig.on == [])
    with pytest.raises(BenchError, match="watchdog"):
        rig.apply(flow(-1))


def test_a_silent_instrument_does_not_delay_the_stop_of_the_one_that_is_on(rig):
    rig.open().apply(flow(-1))
    rig.load.deaf, start_s = True, rig.clock.now_s
    rig.wires["supply"].writes.clear()
    with pytest.raises(BenchError, match="the load on load did not answer"):
        rig.apply(Command())
    assert (rig.on, rig.wires["supply"].writes[0][0]) == ([], start_s)


@pytest.mark.slow
@pytest.mark.parametrize("mishap", ["killed", "hung"])
def test_without_its_watchdog_the_loop_switches_off_itself_and_never_on(rig, mishap):
    rig.open().apply(flow(-1))
    rig.process.kill() if mishap == "killed" else setattr(rig.process, "hung", True)
    start_s = time.monotonic()
    with pytest.raises(BenchError, match="watchdog process"):
        rig.read()
    soon(lambda: rig.on == [])
    assert time.monotonic() - start_s < (1.9 if mishap == "killed" else 3.9)
    rig.apply(Command())
    with pytest.raises(BenchError, match="watchdog process"):
        rig.apply(flow(-1))
    rig.actuator.close()
    assert (rig.on, rig.wires["supply"].is_open) == ([], False)


def test_a_watchdog_that_cannot_start_refuses_the_bench(rig, monkeypatch):
    def fail(*arguments, **keys):
        raise OSError(12, "Cannot allocate memory")

    monkeypatch.setattr(subprocess, "Popen", fail)
    with pytest.raises(BenchError, match="cannot start the watchdog process: Cannot allocate"):
        rig.open()


@pytest.mark.parametrize("requests_before", range(5))
def test_an_interrupted_request_leaves_no_reply_for_the_next(rig, requests_before):
    rig.open(None, "rigol-dl3000").apply(flow(1))
    rig.wires["load"].delay_s = 0.3
    replies, countdown = rig.actuator._relay._replies, iter(range(requests_before, -1, -1))

    class Interrupted:
        def get(self, timeout):
            if next(countdown, None) == 0:
                raise KeyboardInterrupt
            return replies.get(timeout=timeout)

    rig.actuator._relay._replies = Interrupted()
    with pytest.raises(KeyboardInterrupt):
        rig.read()
    stopper = threading.Thread(target=rig.apply, args=[Command()])
    stopper.start()
    stopper.join()
    assert (rig.on, rig.actuator.measure_v()) == ([], 3.625)


def test_the_watchdog_process_starts_in_a_session_of_its_own_with_unbuffered_pipes(monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", lambda command, **keys: keys)
    keys = relay._start_process()
    assert (keys["start_new_session"], keys["bufsize"]) == (True, 0)


def test_a_hold_above_the_cells_limit_steers_the_highest_cell_only_to_the_limit(rig):
    rig.open(socs=[0.5, 0.5]).read([3.6, 4.12])
    rig.apply(flow(5, Mode.VOLTAGE))
    assert rig.battery.supply["volt"] == pytest.approx(3.6 + 4.12 + 2 * (4.22 - 4.12))


def test_a_setting_must_be_held_to_a_hundredth(rig):
    rig.open().apply(flow(0))
    rig.answer(rig.load, "CURR:LEV?", "1.015")
    with pytest.raises(BenchError, match="but holds"):
        rig.apply(flow(1))


@pytest.mark.parametrize(("answer", "off"), [("0", True), ("off", True), ("1", False), ("on", False)])
def test_an_output_is_off_only_if_it_says_so_in_a_word_or_a_digit(rig, answer, off):
    rig.open().apply(flow(-1))
    rig.answer(rig.supply, ":OUTP? CH1", answer)
    with nullcontext() if off else pytest.raises(BenchError, match=r"^the supply .* did not switch off"):
        rig.apply(Command())


def test_an_output_that_a_timer_switched_on_is_off_again_before_anything_is_set(rig):
    hear, on_when_set = rig.open().supply.hear, []

    def hear_as_the_delayer_switches_on(line):
        rig.battery.supply["on"] |= line.endswith("DELAY OFF")
        on_when_set.extend(rig.on * ("VOLT " in line))
        return hear(line)

    rig.supply.hear = hear_as_the_delayer_switches_on
    rig.apply(flow(0))
    assert on_when_set == []


def test_the_watchdog_gives_a_slow_instrument_its_pause_and_a_failed_link_a_moment(rig):
    rig.open("siglent-spd", None).apply(flow(-1))
    wire, start_s = rig.wires["supply"], rig.clock.now_s
    wire.writes, wire.mishaps = [], [break_link]
    end(rig, "close")
    assert [time_s - start_s for time_s, _ in wire.writes] == pytest.approx([0.1, 0.35, 0.6])


def test_the_reply_to_an_earlier_request_confirms_nothing(rig):
    rig.open(None, "rigol-dl3000").apply(flow(1))
    rig.stall(4)
    rig.actuator._relay._replies.put(b'[-1, null, ""]\n')
    with pytest.raises(BenchError, match="watchdog"):
        rig.actuator._relay.heartbeat()
