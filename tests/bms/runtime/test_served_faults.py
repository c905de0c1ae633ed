"""A scenario's start, ambient and faults against a served bench. The same run on `sim` is the reference."""

import random
import time
from collections import Counter
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pytest
from emulators import needs_pty, served, wait_for
from support import ROOT, events_of, linear_cell

import bms
import estimators
import hal
import scenarios
from cells import InputError
from hal.protocol import messages
from hal.protocol.messages import Kind
from hal.sim.faults import KINDS, LinkFault, parse_fault
from scenarios import Scenario

pytestmark = [pytest.mark.slow, needs_pty]
CELL = linear_cell()
LINK_FAULTS = [
    {"kind": "frozen-counter"},
    {"kind": "bad-checksum", "message": "Sample"},
    {"kind": "late-message", "by": "10 s"},
    {"kind": "missing-message", "message": "sample"},
    {"kind": "lost-link"},
]


def run(address, scenario, cell=CELL, bench=(), **options):
    with hal.open_bench(address, cell=cell, **dict(bench)) as opened:
        return bms.run(scenario, opened, cell=cell, arm=True, **{"estimator": "coulomb", **options})


def assert_same(linked, local):
    assert list(linked.events) == list(local.events)
    for key in ("status", "reason", "checks", "truth", "discharged_ah", "score_note"):
        assert linked.summary[key] == local.summary[key]
    assert linked.samples.keys() == local.samples.keys()
    for name, values in local.samples.items():  # the true SOC travels as an f32
        np.testing.assert_allclose(linked.samples[name], values, rtol=1e-7 * (name == "soc_ref"), atol=0, err_msg=name)


class Tap:
    """At the server. It notes what passes, and drops each packet for which `drops(kind)` is true."""

    def __init__(self, drops=lambda kind: False, change=lambda packet: packet):
        self.drops, self.change, self.heard, self.sent = drops, change, [], []

    def __call__(self, link):
        self.link = link
        return self

    def send(self, packet):
        self.sent.append(packet)
        if not self.drops(packet.kind):
            self.link.send(self.change(packet))

    def receive(self):
        if (packet := self.link.receive()) is None or self.drops(packet[0]):
            return None
        self.heard.append(packet)
        return packet


@pytest.mark.parametrize("on", ["serial", "can"])
def test_one_server_gives_each_example_in_turn_the_record_that_sim_gives(on, nca):
    slow = ("self-discharge", "drift", "weak-cell")[: 3 if on == "can" else 1]
    with served(on, nca, True, series=3, seed=4) as (address, _):
        for path in sorted((ROOT / "examples" / "faults").glob("*.toml")):
            if path.stem not in slow:
                linked = run(address, scenarios.load(path), nca)
                assert linked.passed, (path.stem, linked.summary["reason"])
                assert_same(linked, run("sim", scenarios.load(path), nca, {"seed": 4}))


def scripted():
    yield "Discharge at 2 A for 5 s"
    yield "Set ambient to 40 degC"
    yield {"kind": "offset", "sensor": "temperature", "by": 3, "at": 2, "duration": 4}
    yield {"kind": "stuck", "sensor": "current", "at": 3.2, "duration": 2}
    yield "Discharge at 2 A for 12 s"
    yield {"kind": "open-wire", "cell": 2}
    yield "Rest for 20 s"


SCRIPTED = Scenario(
    "s",
    scripted,
    initial_soc=0.7,
    ambient_c=10,
    checks=[{"trips": "implausible-voltage", "within": 20}, {"signal": "true_soc", "min": 0.68, "max": 0.71}],
)


@pytest.mark.parametrize("on", ["serial", "can"])
def test_a_scripts_faults_and_ambient_are_carried_out_once_over_a_link_that_loses_packets(on):
    chance, lost = random.Random(2), Counter()

    def drops(kind):
        lost[kind] += (dropped := kind is not Kind.HELLO and chance.random() < (0.05 if kind < 4 else 0.2))
        return dropped

    with served(on, CELL, True, Tap(drops), series=2) as (address, _):
        linked = run(address, SCRIPTED, start_soc=0.69)
    assert (linked.passed, all(lost[kind] for kind in (Kind.SIMULATION, Kind.REPLY, Kind.TRUTH))) == (True, True)
    assert_same(linked, run("sim", SCRIPTED, bench={"series": 2}, start_soc=0.69))


@pytest.mark.parametrize(
    "fault", [{"kind": "lost-link", "at": 99}, {"kind": "lost-link", "at": 2.2, "duration": 0.5}], ids=["late", "brief"]
)
def test_a_fault_that_never_acts_fails_the_run(fault):
    scenario = Scenario("s", ["Rest for 5 s"], initial_soc=0.5, faults=[fault])
    with served("serial", CELL, True) as (address, _):
        linked = run(address, scenario)
    assert (linked.status, linked.summary["reason"]) == ("failed", run("sim", scenario).summary["reason"])


@pytest.mark.parametrize("on", ["serial", "can"])
def test_in_real_time_faults_count_from_the_runs_first_sample_even_if_the_first_are_lost(on):
    def script():
        yield "Discharge at 1 A for 0.3 s"
        yield {"kind": "offset", "sensor": "temperature", "by": 9}
        yield "Discharge at 1 A for 1 s"

    fault = {"kind": "dropout", "sensor": "voltage", "at": 0.8, "duration": 0.2}
    scenario = Scenario("s", script, initial_soc=0.4, ambient_c=5, faults=[fault])
    seen = Counter()
    tap = Tap(lambda kind: seen.update([kind]) or (kind is Kind.TRUTH and seen[kind] <= 3))
    with served(on, CELL, wrap=tap, period_s=0.05) as (address, rig):
        wait_for(lambda: rig._ticks > 5)
        result = run(address, scenario)
    time_s, heat_c = result.samples["time_s"], result.samples["temperature_c"][:, 0]
    events = {event["message"].split()[0] + event["message"][-4:]: event for event in events_of(result, "injected")}
    assert result.passed, result.summary["reason"]
    assert (result.samples["soc_ref"][0, 0], heat_c[0]) == pytest.approx((0.4, 5), rel=0.05)
    assert time_s[np.isnan(result.samples["voltage_v"][:, 0])] == pytest.approx([0.8, 0.85, 0.9, 0.95])
    assert (events["dropoutgins"]["time_s"], events["dropoutends"]["time_s"]) == (0.8, 1.0)
    assert events["offsetgins"]["time_s"] == pytest.approx(time_s[heat_c > 10][0])


def losing(fault, at=5, within=3):
    checks = [{"trips": "lost-link", "within": within}]
    return Scenario("s", ["Discharge at 2 A for 30 s"], initial_soc=0.5, faults=[{**fault, "at": at}], checks=checks)


@pytest.mark.parametrize("on", ["serial", "can"])
@pytest.mark.parametrize("fault", LINK_FAULTS, ids=lambda fault: fault["kind"])
def test_a_spoiled_link_trips_as_a_lost_one_does_on_sim(on, fault):
    tap = Tap()
    with served(on, CELL, True, tap) as (address, _):
        result = run(address, losing(fault))
    local = run("sim", losing({"kind": "lost-link"}))
    assert (result.status, result.summary["checks"]) == ("done", local.summary["checks"])
    assert events_of(result, "trip") == events_of(local, "trip")
    np.testing.assert_array_equal(result.samples["voltage_v"], local.samples["voltage_v"])
    samples = {b"".join(each.sections): each for each in tap.sent if each.kind is Kind.SAMPLE}
    numbers, link = [int.from_bytes(body[:2], "little") for body in samples], result.summary["link"]
    if fault["kind"] == "frozen-counter":
        assert (numbers[4:8], link["duplicate"] > 2) == ([4] * 4, True)
    elif fault["kind"] == "bad-checksum":
        assert link["corrupt"] > 2
    elif fault["kind"] == "late-message":
        assert link["late"] > 0
    else:
        assert numbers == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("kind", [name for name, kind in KINDS.items() if issubclass(kind, LinkFault)])
def test_each_link_faults_example_passes_on_a_link_and_is_refused_without_one(kind):
    scenario = scenarios.load(ROOT / "examples" / "faults" / "link" / f"{kind}.toml")
    with served("serial", CELL, True) as (address, _):
        assert run(address, scenario).passed
        unguarded = run(address, scenario, pack={"protection": {"lost-link": {"enabled": False}}})
    assert (unguarded.passed, unguarded.summary["checks"][0]["found"]) == (False, "it never did")
    with pytest.raises(InputError, match=f"{kind} is a fault of a link"):
        run("sim", scenario)


def test_in_real_time_a_lost_link_trips_and_the_benchs_watchdog_ends_the_current():
    fault = {"kind": "lost-link", "duration": 2.5}
    with served("serial", CELL, period_s=0.1) as (address, _):
        result = run(address, losing(fault, at=0.8))
    local = run("sim", losing(fault, at=0.8), bench={"period_s": 0.1})
    assert (result.status, result.summary["checks"]) == ("done", local.summary["checks"])


def test_a_sample_that_is_a_little_late_is_used_when_it_comes():
    fault = {"kind": "late-message", "by": 0.25, "at": 1, "duration": 4}
    steps = ["Rest for 2 s", "Discharge at 2 A for 5 s"]
    with served("serial", CELL, True, period_s=0.1) as (address, _):
        late, prompt = (run(address, Scenario("s", steps, initial_soc=0.5, faults=each)) for each in ([fault], []))
    assert late.passed
    np.testing.assert_array_equal(late.samples["current_a"][13:50], prompt.samples["current_a"][10:47])


def test_an_injected_loss_is_waited_out_as_on_sim():
    fault = {"kind": "lost-link", "at": 20, "duration": 30}
    scenario, bench = Scenario("s", ["Discharge at 2 A for 60 s"], initial_soc=0.5, faults=[fault]), {"link_loss_s": 60}
    with served("serial", CELL, True) as (address, _):
        assert_same(run(address, scenario, bench=bench), run("sim", scenario, bench=bench))


def test_after_a_real_loss_the_cells_and_the_faults_go_on():
    out_until_s = []

    def drops(kind):
        if not out_until_s and kind is Kind.SAMPLE and rig._ticks > 20:
            out_until_s.append(time.monotonic() + 0.7)
        return bool(out_until_s) and time.monotonic() < out_until_s[0]

    faults = [{"kind": "offset", "sensor": "temperature", "by": 9, "at": at} for at in (1, 15)]
    scenario = Scenario("s", ["Discharge at 4 A for 20 s"], initial_soc=0.5, faults=faults)
    with served("serial", CELL, True, Tap(drops), period_s=0.1) as (address, rig):
        result = run(address, scenario, bench={"link_loss_s": 30, "timeout_s": 0.5})
    assert (result.status, result.summary["link"]["reconnections"]) == ("done", 1), result.summary["reason"]
    assert [event["time_s"] for event in events_of(result, "injected")] == pytest.approx([1, 15], abs=0.1)
    assert result.samples["temperature_c"][-1, 0] == pytest.approx(25 + 18, abs=1)
    assert np.nanmax(np.diff(result.samples["soc_ref"][np.isfinite(result.samples["soc_ref"])])) <= 0


@contextmanager
def killed_run(faults):
    """Yields the address and rig of a server whose host vanished with these faults in force."""
    with served("serial", CELL, True) as (address, rig):
        bench = hal.open_bench(address, timeout_s=0.5)
        bench.served_simulation.prepare(0.3, 45)
        for fault in faults:
            bench.served_simulation.inject(parse_fault(fault))
        assert np.isnan(bench.read().voltage_v).all()
        bench._link.close()
        yield address, rig


@pytest.mark.parametrize("as_hardware", [False, True])
def test_a_killed_runs_faults_do_not_reach_the_next_which_keeps_the_cells_if_it_has_no_start(as_hardware):
    faults = [{"kind": "lost-link"}, {"kind": "weak-cell"}, {"kind": "dropout", "sensor": "voltage"}]
    with killed_run(faults) as (address, rig):
        result = run(address, Scenario("s", ["Rest for 5 s"]), bench={"as_hardware": as_hardware})
        assert (rig.plant.soc[0], rig.truth()["capacity"]) == (pytest.approx(0.3), [1])
    assert (result.status, events_of(result, "injected")) == ("done", [])


def test_another_hosts_command_ends_a_run_and_its_faults():
    with killed_run([{"kind": "dropout", "sensor": "voltage"}]) as (address, _):  # noqa: SIM117
        with hal.open_bench(address, as_hardware=True) as bench:
            bench.write(hal.Command())
            assert bench.read().voltage_v == pytest.approx(3.3, abs=0.01)


def interrupted(address, scenario, folder):
    class Pressing(estimators.Estimator):
        def update(self, dt_s, current_a, voltage_v, temperature_c):
            if current_a[0] > 3 and not pressed:
                pressed.append(True)
                raise KeyboardInterrupt
            return estimators.Estimate(0.5)

    pressed, options = [], {"estimator": ["coulomb", Pressing]}
    with pytest.raises(KeyboardInterrupt):
        run(address, scenario, out=folder, **options)
    return {"resume": folder, **options}


def test_a_resumed_run_keeps_its_cells_and_its_ambient(tmp_path):
    steps = ["Set ambient to 40 degC", "Discharge at 2 A for 36 s", "Discharge at 4 A for 18 s"]
    scenario = Scenario("s", steps, initial_soc=0.6, ambient_c=10)
    with served("serial", CELL, True) as (address, rig):
        result = run(address, scenario, **interrupted(address, scenario, tmp_path / "a"))
        assert (rig.plant.soc[0], rig.plant._surroundings["ambient_c"][0]) == (pytest.approx(0.58, abs=0.001), 40)
    assert (result.status, result.summary["final_soc_ref"][0]) == ("done", pytest.approx(0.58, abs=0.001))
    assert np.nanmax(np.abs(np.diff(result.samples["temperature_c"][:, 0]))) < 1


@pytest.mark.parametrize("yielded", [False, True])
def test_a_run_is_not_resumed_in_the_middle_of_a_fault_that_protection_is_to_find(yielded, tmp_path):
    def script():
        if yielded:
            yield fault
        yield ["Rest for 3 s", "Discharge at 4 A for 9 s"]

    fault = {"kind": "stuck", "sensor": "temperature"}
    scenario = Scenario("s", script, initial_soc=0.5, faults=[fault] * (not yielded))
    with served("serial", CELL, True) as (address, _):
        again = interrupted(address, scenario, tmp_path / "a")
        before = {path: path.read_bytes() for path in (tmp_path / "a").iterdir()}
        with pytest.raises(InputError, match="'stuck sensor temperature' was in force"):
            run(address, scenario, **again)
    assert {path: path.read_bytes() for path in (tmp_path / "a").iterdir()} == before


@pytest.mark.parametrize(
    ("keys", "options", "cause"),
    [
        ({"faults": [{"kind": "open-wire", "cell": 2}]}, {}, "Start `bms serve` with --series 2 or more"),
        ({"faults": [{"kind": "bad-checksum", "message": "Hello"}]}, {}, "has no message 'Hello'"),
        ({}, {"arm": False}, "arm it"),
    ],
)
def test_a_refused_run_leaves_the_server_as_it_was(keys, options, cause):
    with served("serial", CELL, True) as (address, rig), hal.open_bench(address) as bench:
        with pytest.raises(InputError, match=cause):
            bms.run(
                Scenario("s", ["Rest for 1 s"], initial_soc=0.2, **keys), bench, cell=CELL, **{"arm": True} | options
            )
        assert (rig.plant.soc[0], rig._ticks) == (1, 0)


def test_the_servers_own_size_start_and_ambient_come_first_and_the_run_says_so():
    scenario = Scenario("s", ["Rest for 1 s"], initial_soc=0.2, ambient_c=0, series=3)
    with served("serial", CELL, True, start_soc=0.8, ambient_c=30) as (address, _):
        own, insisted = run(address, scenario), run(address, scenario, start_soc=0.4)
    assert (own.samples["soc_ref"][0, 0], insisted.samples["soc_ref"][0, 0]) == pytest.approx((0.8, 0.4))
    for words, warning in zip(
        ("--series 3", "start of 80 %", "ambient of 30 °C"), own.summary["warnings"], strict=True
    ):
        assert words in warning


def firmware(spare):
    """Puts these four bytes in the spare ones of each hello."""

    def change(packet):
        head = packet.sections[0]
        head = head[:22] + spare[:2] + head[24:34] + spare[2:]
        return packet._replace(sections=(head, *packet.sections[1:])) if packet.kind is Kind.HELLO else packet

    return Tap(change=change)


@pytest.mark.parametrize("spare", [bytes(4), b"\xff" * 4, b"SI\0\0"])
def test_a_bench_that_does_not_announce_the_extension_refuses_faults_and_gets_version_1_alone(spare):
    tap, steps = firmware(spare), ["Discharge at 1 A for 2 s", "Set ambient to 0 degC"]
    with served("serial", CELL, True, tap, start_soc=0.5) as (address, rig):
        with pytest.raises(InputError, match="only the simulated bench"):
            run(address, losing({"kind": "lost-link"}))
        with pytest.raises(InputError, match="needs the true SOC"):
            run(address, Scenario("s", steps, checks=[{"signal": "true_soc", "min": 0}]))
        result = run(address, Scenario("s", steps, initial_soc=0.9))
        assert (rig.plant.soc[0] < 0.5, "soc_ref" in result.samples) == (True, False)
    assert "cannot set the ambient" in result.summary["skipped_steps"][0]["reason"]
    assert {kind for kind, _ in tap.heard} | {each.kind for each in tap.sent} == set(map(Kind, range(4)))
    assert {messages.decode_mark(body) for kind, body in tap.heard if kind is Kind.COMMAND} == {(0, 0)}


def test_a_bench_that_announces_the_extension_and_does_not_answer_gets_no_command():
    tap = Tap(lambda kind: kind is Kind.SIMULATION)
    with served("serial", CELL, True, tap) as (address, _), pytest.raises(hal.BenchError, match="answered no request"):
        run(address, losing({"kind": "lost-link"}), bench={"timeout_s": 0.5})
    assert {kind for kind, _ in tap.heard} == {Kind.REQUEST}


@pytest.mark.parametrize("yielded", [False, True])
def test_a_run_with_faults_that_is_resumed_twice_does_what_an_unbroken_one_does(yielded, tmp_path):
    def ctrl_c(status):
        if presses and presses.pop():
            raise KeyboardInterrupt
        return False

    def script():
        if yielded:
            yield faults
        yield ["Rest for 9 s", scenarios.Discharge("4 A", duration=60, until=ctrl_c)]

    faults = [
        {"kind": "dropout", "sensor": "temperature", "at": 4, "duration": 2},  # over by then
        {"kind": "weak-cell", "capacity": 0.5, "at": 5},  # in force
        {"kind": "drift", "sensor": "voltage", "per_hour": "3.6 V", "at": 6},
        {"kind": "dropout", "sensor": "voltage", "cell": 2, "at": 50},  # yet to come
    ]
    checks, presses = [{"trips": "stale-voltage", "within": 4, "fault": 4}], []
    scenario = Scenario("s", script, initial_soc=0.5, faults=[] if yielded else faults, checks=checks)
    with served("serial", CELL, True, series=2) as (address, rig):
        whole, whole_soc = run(address, scenario), rig.plant.soc.copy()
        for folder in ("out", "resume"):
            presses += [True] + [False] * 10
            with pytest.raises(KeyboardInterrupt):
                run(address, scenario, **{folder: tmp_path})
        resumed = run(address, scenario, resume=tmp_path)
        assert rig.plant.soc == pytest.approx(whole_soc, abs=1e-4)  # a period moves 6e-4
    assert (resumed.status, resumed.summary["checks"]) == ("done", whole.summary["checks"])
    # The drift goes on by the record's clock, at 1 mV/s.
    last_v = [each.samples["voltage_v"][-1, 0] for each in (resumed, whole)]
    away_s = resumed.summary["duration_s"] - whole.summary["duration_s"]
    assert (last_v[0] - last_v[1], away_s > 5) == (pytest.approx(1e-3 * away_s, abs=0.003), True)


class PressingAt(NamedTuple):
    """A viewer that presses Ctrl-C at an event whose message has these words."""

    words: str

    def show(self, *status):
        pass

    def tell(self, time_s, event):
        if self.words in event["message"]:
            raise KeyboardInterrupt


@pytest.mark.parametrize("presses", [["precharge"], ["at 4 A", "precharge"]], ids=["at the start", "of a resume"])
def test_a_fault_keeps_its_place_after_an_interruption_in_precharge(presses, tmp_path):
    steps = ["Discharge at 2 A for 20 s", "Discharge at 4 A for 60 s"]
    faults, checks = [{"kind": "dropout", "sensor": "voltage", "at": 26}], [{"trips": "stale-voltage", "within": 4}]
    scenario = Scenario("s", steps, initial_soc=0.5, faults=faults, checks=checks)
    with served("serial", CELL, True) as (address, _):
        whole = run(address, scenario)
        for folder, words in zip(("out", "resume"), presses, strict=False):
            with pytest.raises(KeyboardInterrupt):
                run(address, scenario, viewer=PressingAt(words), **{folder: tmp_path})
        resumed = run(address, scenario, resume=tmp_path)
    assert (resumed.status, resumed.summary["checks"]) == ("done", whole.summary["checks"])
    # Ctrl-C in a viewer comes before that sample's row, so one period at 2 A may be missing from the record.
    assert resumed.summary["discharged_ah"] == pytest.approx(whole.summary["discharged_ah"], abs=6e-4)
