import itertools
import random
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from emulators import Battery, Scpi, line_of, line_printer, needs_pty, on_pty
from support import events_of, linear_cell, read_samples

import bms
import hal
import scenarios
from cells import InputError
from hal import Command, Contactor, Mode, Setpoint
from hal.devices.lines import _LineSource
from hal.links.listening import PtyLink

pytestmark = [pytest.mark.slow, needs_pty]
CELL = linear_cell({"ocv_v": {"soc": [0, 1], "values": [3, 4.25]}, "r0_ohm": 0.05, "rc": []})
ACCEPTED = {"accept_no_watchdog": True, "no_temperature": True, "period_s": 0.02}


@contextmanager
def rig(battery, supply="rigol-dp800", load="rigol-dl3000", **keys):
    """Yields the bench options of a supply and a load, and the two emulators."""
    with ExitStack() as stack:
        options, instruments = {}, []
        for role, model in (("supply", supply), ("load", load)):
            if model:
                instruments.append(Scpi(model, battery, **keys))
                options[role] = {"model": model, "address": stack.enter_context(on_pty(instruments[-1]))}
        yield options, instruments


def run(steps, bench="scpi", **options):
    with hal.open_bench(bench, cell=CELL, **options) as opened:
        return bms.run(scenarios.Scenario("test", steps), opened, cell=CELL, arm=True)


def with_lines(port, positive="discharge", unit="A"):
    current = {"signal": 3, "unit": unit, "positive": positive}
    return {
        "bench": f"lines:{port}",
        "form": "columns",
        "columns": 4,
        "voltage": {"signal": [1, 2], "unit": "V"},
        "current": current,
    }


def test_cccv_runs_against_an_instrument_emulator(cli):
    battery = Battery([0.1], speed=1500)
    CELL.save("cell.toml")
    with rig(battery) as (options, _):
        Path("rig.toml").write_text(tomli_w.dumps({"kind": "scpi", **ACCEPTED, **options}))
        sped_up = "--set", "protection.charge-mismatch.enabled=false"  # this battery fills as no 2 Ah cell can
        finished = cli("run", "cccv", "--bench", "rig.toml", "--cell", "cell.toml", "--arm", "--out", "a", *sped_up)
    samples = read_samples("a")
    assert (finished.status, "Watchdog: NONE" in finished.err) == (0, True)
    assert samples["current_a"].min() == pytest.approx(-1)
    assert 4.2 <= battery.highest_v <= 4.2201
    assert battery.socs[0] == pytest.approx(0.96, abs=0.017)
    assert (battery.supply["on"], battery.supply["limit"], battery.load["limit"]) == (0, 4.25, 2.45)


@pytest.mark.parametrize("model", Scpi.DIALECTS)
def test_each_command_set_drives_its_dialect(model):
    battery, is_load = Battery(), "dl" in model
    with rig(battery, *((None, model) if is_load else (model, None))) as (options, (instrument,)):
        with hal.open_bench("scpi", cell=CELL, period_s=0.01, **options) as bench:
            bench.read()
            bench.write(Command(Setpoint(Mode.CURRENT, 1.5 if is_load else -1.5), Contactor.CLOSED))
            assert bench.read().current_a == pytest.approx(1.5 if is_load else -1.5)
        assert (battery.current_a(), instrument.errors) == (0, [])


@pytest.mark.parametrize("every", [1, 5])
def test_a_hold_on_a_string_regulates_its_highest_cell(monkeypatch, every):
    battery, gather, samples = Battery([0.5, 0.7], speed=100), _LineSource.gather, itertools.count()

    def print_and_gather(source, until_s):
        """One fresh line for `every` samples. From a thread, lines pile up on a busy machine, and the hold lags."""
        time.sleep(0.02)
        if next(samples) % every:
            return gather(source, 0.0)
        sensors.write(b"\r\n" + line_of(battery))  # what comes before the first line end is taken for half a line
        return gather(source, until_s + 5)

    monkeypatch.setattr(_LineSource, "gather", print_and_gather)
    with closing(PtyLink()) as sensors, rig(battery) as (options, _):
        result = run(["Hold at 3.95 V for 4 s"], **with_lines(sensors.name), **ACCEPTED, **options)
    assert "confirmed" in events_of(result, "note")[0]["message"]
    assert np.nanmedian(result.samples["voltage_v"][-20:, 1]) == pytest.approx(3.95, abs=0.003)
    assert battery.highest_v < 3.98


def test_a_wrong_sign_is_found_with_a_small_current():
    battery = Battery([0.5, 0.5])
    with (
        rig(battery) as (options, instruments),
        on_pty(line_printer(battery)) as port,
        pytest.raises(InputError, match="sign is wrong"),
    ):
        run(["Discharge at 2C for 10 s"], **with_lines(port, "charge"), **ACCEPTED, **options)
    assert max(float(line.split()[1]) for line in instruments[1].heard if line.startswith(":CURR:LEV ")) == 0.2
    assert battery.current_a() == 0


def test_a_current_in_the_wrong_unit_is_not_confirmed():
    battery = Battery([0.5, 0.5])
    with rig(battery) as (options, _), on_pty(line_printer(battery)) as port:
        result = run(["Discharge at 2C for 10 s"], **with_lines(port, unit="mA"), **ACCEPTED, **options)
    assert (result.status, "cannot be confirmed" in result.summary["reason"]) == ("bench-failed", True)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"accept_no_watchdog": False}, "accept_no_watchdog"),
        ({"no_temperature": False}, "no_temperature"),
        ({"load": None}, "needs a load"),
    ],
)
def test_driving_is_refused_before_any_output_is_touched(changes, cause):
    with rig(Battery()) as (options, instruments), pytest.raises(InputError, match=cause):
        run(["Discharge at 1C for 1 s"], **{**ACCEPTED, **options, **changes})
    assert all(line.endswith("?") or "NSEL" in line for each in instruments for line in each.heard)


def test_a_setting_that_the_instrument_ignores_stops_the_run():
    battery = Battery()
    with rig(battery, most_a=3) as (options, _):
        result = run(["Discharge at 2C for 1 s"], **ACCEPTED, **options)
    assert (result.status, "but holds 0" in result.summary["reason"], battery.current_a()) == ("bench-failed", True, 0)


def test_a_lost_link_says_that_the_output_may_be_on_and_stops_the_other_instrument():
    battery = Battery()
    with rig(battery) as (options, (_, load)):
        options["load"]["timeout_s"] = 0.3
        hear = load.hear

        def hear_until_the_charge_begins(line):
            load.deaf = bool(battery.supply["on"])
            return None if load.deaf else hear(line)

        load.hear = hear_until_the_charge_begins
        result = run(["Charge at 1C for 5 s"], **ACCEPTED, **options)
    assert (result.status, battery.supply["on"]) == ("bench-failed", 0)
    assert "OUTPUT MAY STILL BE ON" in result.summary["warnings"][0]


def test_fuzzed_answers_are_no_readings():
    chance, answers = random.Random(0), [b"9.9E37", b"", b"3.7,3.8", b"nan", b"3.7\xff", b'-113,"Undefined header"']
    answers += [chance.randbytes(8).replace(b"\n", b"") for _ in range(100)]
    replies = iter([b"RIGOL,DL3021", *(answer for answer in answers for _ in range(2))])
    with on_pty(lambda asked: next(replies) + b"\njunk" if asked else b"") as port:
        bench = hal.open_bench("scpi", period_s=0.005, load={"model": "rigol-dl3000", "address": port})
        with bench:
            assert np.isnan([(sample.current_a, *sample.voltage_v) for sample in (bench.read() for _ in answers)]).all()


def test_an_instrument_that_switches_itself_off_or_goes_silent_ends_the_run():
    for mishap, cause in (("on", "switched itself off"), ("deaf", "did not answer")):
        battery = Battery([0.5, 0.5])
        with rig(battery, supply=None) as (options, (load,)):
            printer, options["load"]["timeout_s"] = line_printer(battery), 0.3

            def device(received, battery=battery, load=load, printer=printer, mishap=mishap):
                if battery.load["curr"] > 1 and load.heard[-1].endswith("INP?"):
                    battery.load["on"], load.deaf = int(mishap != "on"), mishap == "deaf"
                return printer(received)

            with on_pty(device) as port:
                result = run(["Discharge at 1C for 60 s"], **with_lines(port), **ACCEPTED, **options)
        assert (result.status, result.summary["duration_s"] < 10) == ("bench-failed", True)
        assert cause in result.summary["reason"]
        assert any("MAY STILL BE ON" in warning for warning in result.summary["warnings"]) == (mishap == "deaf")


def test_cells_that_do_not_add_up_to_the_instruments_voltage_get_no_current():
    battery = Battery([0.5, 0.5])
    with rig(battery) as (options, _), on_pty(line_printer(battery)) as port:
        one_cell = {**with_lines(port), "voltage": {"signal": 1, "unit": "V"}}
        result = run(["Discharge at 1C for 5 s"], **one_cell, **ACCEPTED, **options)
    assert ("add up to 3.62 V" in result.summary["reason"], battery.socs) == (True, [0.5, 0.5])
