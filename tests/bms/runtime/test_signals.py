"""A signal that would end or suspend the process makes the bench safe first."""

import os
import signal
import subprocess
import sys
import threading

import pytest
from live_rig import BROADCAST, Bench, Rig, fail
from support import read_events

from bms import interrupts
from bms.interrupts import stop_signals, undisturbed
from bms.worker import Worker
from hal import Command

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def named(*names):
    return {getattr(signal, f"SIG{name}") for name in names if hasattr(signal, f"SIG{name}")}


UNCATCHABLE = named("KILL", "STOP")
CRASHES = named("SEGV", "BUS", "FPE", "ILL")  # after a handler, the instruction that failed would only run again
HARMLESS = named("CHLD", "CONT", "URG", "WINCH", "INFO")
# Every other signal that the system has, so that none can be forgotten here as well as in the product.
DANGEROUS = sorted(signal.valid_signals() - UNCATCHABLE - CRASHES - HARMLESS)
REAL_TIME = [number for number in DANGEROUS if not isinstance(number, signal.Signals)]


@pytest.fixture
def rig(monkeypatch):
    """Every signal starts with the system's own action, whatever pytest was started with."""
    before = {number: signal.signal(number, signal.SIG_DFL) for number in DANGEROUS}
    rig = Rig(monkeypatch)
    monkeypatch.setattr(interrupts, "time", rig)
    yield rig
    rig.freed.set()
    for number, handler in before.items():
        signal.signal(number, handler)


def send(number=signal.SIGTERM):
    assert signal.getsignal(number) is not signal.SIG_DFL, "it would have ended or suspended the process"
    signal.raise_signal(number)


@pytest.mark.parametrize("number", [n for n in DANGEROUS if n not in REAL_TIME], ids=lambda number: number.name)
def test_every_signal_that_would_end_or_suspend_the_process_makes_the_bench_safe_first(rig, number):
    rig.at(1, lambda: send(number))
    with pytest.raises(KeyboardInterrupt) as raised:
        rig.run(pack=BROADCAST)
    assert (rig.bench.told[-1], rig.bench.stopped_s, rig.bus.heard[-1].limits) == ((1, Command()), 1, (0, 0, 0, 0))
    assert (raised.value.result.status, signal.getsignal(number)) == ("interrupted", signal.SIG_DFL)


def test_the_dangerous_signals_are_caught_and_the_harmless_ones_left_alone(rig):
    before = {number: signal.getsignal(number) for number in signal.valid_signals()}
    with stop_signals(suspending_too=True):
        assert sorted(number for number in before if signal.getsignal(number) is not before[number]) == DANGEROUS
    with stop_signals():
        assert {n for n in DANGEROUS if signal.getsignal(n) is signal.SIG_DFL} == named("TSTP", "TTIN", "TTOU")


@pytest.mark.parametrize("name", ["SIGHUP", "SIGINT", "SIGQUIT", "SIGTSTP"])
def test_an_ignored_signal_stays_ignored_as_under_nohup(rig, name):
    signal.signal(number := getattr(signal, name), signal.SIG_IGN)
    rig.at(1, lambda: send(number))
    try:
        status = rig.run(["Discharge at 1 A for 2 s"]).status
    except KeyboardInterrupt:
        status = "interrupted"
    assert (status, signal.getsignal(number)) == ("done", signal.SIG_IGN)


@pytest.mark.parametrize(
    ("name", "stops"), [("SIGINT", True), ("SIGTERM", True), ("SIGHUP", True), ("SIGUSR1", False), ("SIGALRM", False)]
)
def test_a_programs_own_handler_is_kept_unless_the_signal_asks_it_to_end(rig, name, stops):
    heard = []
    signal.signal(number := getattr(signal, name), lambda *arguments: heard.append(rig.now_s))
    rig.at(1, lambda: send(number))
    rig.monitor(2)
    send(number)
    assert heard == ([1] if stops else [1, 2])


@pytest.mark.parametrize(
    ("how", "info", "address", "caught"),
    [
        ("run", {}, None, True),
        ("run", {"paced": False}, None, True),
        ("run", {"real": False}, None, False),
        ("run", {"real": False}, "virtual:status", False),
        ("run", {"real": False}, "slcan:port", True),
        ("monitor", {}, None, False),
        ("monitor", {}, "slcan:port", True),
    ],
)
def test_ctrl_z_suspends_only_a_run_that_no_real_current_depends_on(rig, how, info, address, caught):
    rig.bench, handlers = Bench(rig, **info), []
    rig.at(1, lambda: handlers.append(signal.getsignal(signal.SIGTSTP)))
    pack = {"broadcast": {"address": address}}
    rig.run(["Rest for 2 s"], pack=pack) if how == "run" else rig.monitor(2, pack=pack, arm=True)
    assert [handler is not signal.SIG_DFL for handler in handlers] == [caught]


def test_a_signal_is_the_proper_end_of_a_monitor_and_its_last_limits_are_zero(rig):
    rig.at(1.5, send)
    assert (rig.monitor(None).status, rig.bus.heard[-1].time_s, rig.bus.heard[-1].limits) == ("done", 1.5, (0,) * 4)


def test_a_signal_reaches_a_stalled_estimator(rig):
    rig.stall_estimator_at(1, lambda: rig.stall(0.25) or send() or rig.stall(5))
    with pytest.raises(KeyboardInterrupt):
        rig.run()
    assert (rig.bench.stopped_s, rig.now_s) == (1.25, 1.25)


@pytest.mark.parametrize(("first", "later_s"), [(send, 0), (send, 2), (fail(), 0)])
def test_a_signal_cannot_break_into_the_shutdown(rig, tmp_path, first, later_s):
    rig.set_at(1, rig.bench, on_write=lambda command: rig.sleep(later_s) or send())
    rig.at(1, first)
    with pytest.raises(KeyboardInterrupt):
        rig.run(pack=BROADCAST, out=tmp_path / "run")
    assert (rig.bench.command, rig.bus.heard[-1].limits) == (Command(), (0, 0, 0, 0))
    assert read_events(tmp_path / "run")[-1]["kind"] == "end"


def interrupts_of(action):
    try:
        action()
    except KeyboardInterrupt:
        return 1
    return 0


def test_a_second_signal_is_heard_only_after_a_second_or_in_the_next_run(rig):
    with stop_signals():
        assert [interrupts_of(lambda s=s: rig.sleep(s) or send()) for s in (0, 0.75, 0.25)] == [1, 0, 1]
    with stop_signals():
        assert interrupts_of(send) == 1


def test_a_deferred_signal_is_raised_once_at_the_outermost_end(rig):
    done = []

    def work(action):
        with undisturbed():
            with undisturbed():
                action()
            done.append("whole")

    with stop_signals():
        assert [interrupts_of(lambda a=action: work(a)) for action in (int, send, int)] == [0, 1, 0]
    assert done == ["whole"] * 3


def test_a_deferred_signal_that_an_error_overtook_does_not_end_the_next_run(rig):
    with pytest.raises(ZeroDivisionError), stop_signals(), undisturbed():
        send() or 1 / 0
    assert interrupts_of(lambda: rig.run(["Rest for 1 s"])) == 0


def test_a_signal_as_a_worker_starts_does_not_cost_it_its_jobs(rig, monkeypatch):
    worker, done, start = Worker("test", True), threading.Event(), threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda thread: send() or start(thread))
    with stop_signals():
        assert interrupts_of(lambda: worker.submit(int)) == 1
        worker.submit(done.set)
    assert done.wait(3)


def test_a_run_in_another_thread_leaves_the_signals_alone(rig):
    results = []
    thread = threading.Thread(target=lambda: results.append(rig.run(["Rest for 1 s"]).status))
    thread.start()
    thread.join(30)
    assert results == ["done"]


PROGRAM = """
import signal, sys, time
import bms, scenarios
from live_rig import CELL, Bench

class RealTime:
    plan, now_s = (), 0.0
    def settle(self):
        if bench.flowing:
            print("flowing", flush=True)
            time.sleep(60)

for number in map(int, sys.argv[1:]):
    signal.signal(number, signal.SIG_DFL)
    bench = Bench(RealTime())
    try:
        bms.run(scenarios.Scenario("test", ["Charge at 1 A for 10 s"]), bench, cell=CELL, arm=True)
    except KeyboardInterrupt:
        print("flowing" if bench.flowing else "safe", flush=True)
"""


@pytest.mark.slow
def test_signals_from_another_process_wake_a_waiting_loop_and_make_the_bench_safe():
    numbers = sorted(named("HUP", "TERM", "QUIT", "USR1", "TSTP", "TTOU"))
    command = [sys.executable, "-P", "-c", PROGRAM, *(str(int(number)) for number in numbers)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}  # another copy would compile its own kernels
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as program:
        (deadline := threading.Timer(120, program.kill)).start()  # a suspended one would never answer
        try:
            for number in numbers:
                assert program.stdout.readline() == "flowing\n"
                program.send_signal(number)
                assert program.stdout.readline() == "safe\n", number.name
        finally:
            deadline.cancel()
            program.kill()
