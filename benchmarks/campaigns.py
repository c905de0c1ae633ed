"""The long forms of some tests: every bundled cell, a sample each second, a large pack. Most call the test itself.

pytest benchmarks/campaigns.py --numprocesses auto
"""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cells
import scenarios

TESTS = Path(__file__).parents[1] / "tests"
sys.path += [
    str(TESTS / folder) for folder in ("bms", "bms/pack", "bms/runtime", "cells", "estimators", "hal", "scenarios")
]

import conftest  # noqa: E402
import test_bundled_scenarios as bundled  # noqa: E402
import test_estimator_contract as contract  # noqa: E402
import test_hazards as faults  # noqa: E402
import test_health as health  # noqa: E402
import test_live_runs as live  # noqa: E402
import test_log_fit as log_fit  # noqa: E402
import test_manual as manual  # noqa: E402
import test_other_peoples_tables as tables  # noqa: E402
import test_pack_functions as pack  # noqa: E402
import test_plain_numba as plain_numba  # noqa: E402
import test_reports as reports  # noqa: E402
import test_studies as studies  # noqa: E402

cli, data, nca, hazards, sheet = conftest.cli, conftest.data, conftest.nca, faults.hazards, log_fit.sheet
globals().update(contract.contract_classes((name, "hev-spm") for name in ("ukf", "enkf", "pf", "vbl-svsf")))


# false_trips.py does the same at 96 cells.
@pytest.mark.parametrize("cell", cells.names())
@pytest.mark.parametrize("name", scenarios.names())
def test_no_bundled_scenario_trips_on_any_bundled_cell(name, cell):
    bundled.test_no_bundled_scenario_trips_on_a_bundled_cell(name, cell, usual_period_s=1)


@pytest.mark.parametrize("cell", cells.names())
def test_cycling_stays_in_range_on_every_cell(cell):
    bundled.test_cycling_stays_in_range_while_counting_drifts_away(cell)


@pytest.mark.parametrize("cell", [*cells.names(), "nmc:4Ah", "lfp:100Ah"])
@pytest.mark.parametrize("name", ["us06", "cccv", "dcir"])
def test_no_realistic_cell_trips(name, cell):
    bundled.test_realistic_cells_and_sensors_trip_nothing(name, cell)


@pytest.mark.parametrize("dynamic", ["udds", "hppc"])
def test_the_tests_of_a_simulated_cell_fit_back_to_it(cli, nca, dynamic):
    cli("run", "ocv-test", "--set", "bench.period_s=10", "--out", "slow")
    cli("run", dynamic, "--out", "fast")
    assert cli("fit", "--ocv", "slow/samples.csv", "--dynamic", "fast/samples.csv", "--out", "fitted.toml").status == 0
    fitted, soc = cells.load("fitted.toml"), np.linspace(0.15, 0.95, 17)
    assert fitted.capacity_ah == pytest.approx(nca.capacity_ah, rel=0.005)
    assert fitted.ocv_v(soc) == pytest.approx(nca.ocv_v(soc), abs=0.01)
    assert fitted.resistance_ohm() == pytest.approx(nca.resistance_ohm(), rel=0.06)


@pytest.mark.parametrize("gain", [-1, 1000])
def test_other_bad_logs_among_good_ones_are_refused(sheet, nca, gain):
    log_fit.test_one_bad_log_among_good_ones_is_refused(sheet, nca, gain)


@pytest.mark.parametrize(("name", "chemistry", "depth"), [("nca-18650", "nca", 0.2), ("lfp-26650", "lfp", 0)])
def test_other_logs_that_hold_too_little_give_the_template_back(sheet, name, chemistry, depth):
    log_fit.test_logs_that_hold_too_little_give_the_template_back(sheet, name, chemistry, depth)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_more_mangled_tables_give_data_or_our_own_error(tmp_path, seed):
    tables.test_a_mangled_table_gives_data_or_our_own_error(tmp_path, seed)


@live.needs_pty
def test_lock_step_over_can_equals_sim(cli):
    live.test_across_two_processes_lock_step_equals_sim(cli, "can")


@live.needs_pty
@pytest.mark.parametrize(("on", "ending"), [("can", signal.SIGINT), ("serial", signal.SIGTERM)])
def test_a_signal_stops_the_current_on_the_other_link(on, ending, nca, tmp_path):
    live.test_however_the_client_ends_the_current_stops(on, ending, nca, tmp_path)


@pytest.mark.parametrize(("name", "chemistry"), [("nca-18650", "nmc"), ("lfp-26650", "lfp"), ("lfp-spm", "lfp")])
@pytest.mark.parametrize("rated", [1.0, 1.25])
def test_deep_cycles_show_each_cells_capacity(sheet, name, chemistry, rated):
    log_fit.test_deep_cycles_show_the_capacity_whatever_the_rating(sheet, name, chemistry, rated)


@pytest.mark.parametrize(("chemistry", "gain", "cause"), log_fit.MISTAKES)
def test_a_run_names_the_cause_of_a_lab_cells_misfit(data, chemistry, gain, cause):
    log_fit.test_a_run_names_the_cause_of_a_misfit(data, chemistry, gain, cause, "lab")


@pytest.mark.parametrize("by", ["charge", "voltage"])
def test_twelve_cells_balance_with_a_sample_each_second(nca, by, tmp_path):
    pack.test_twelve_cells_balance_in_six_hours_and_the_replay_agrees(nca, by, tmp_path, period_s=1)


@pytest.mark.parametrize("name", ["nca-18650", "lfp-26650"])
def test_only_weak_cells_are_named_at_short_periods(name):
    health.test_a_weak_cell_is_found_in_three_cycles(name, period_s=1)
    health.test_no_cell_of_a_healthy_pack_is_named(name, period_s=2)


def test_self_discharge_is_told_from_imbalance_at_a_short_period():
    health.test_a_cell_that_discharges_itself_is_named_with_its_rate(period_s=10)
    health.test_a_cell_that_is_only_lower_or_is_being_bled_is_not_called_faulty(period_s=10)


@pytest.mark.parametrize("seed", range(24))
def test_a_longer_slice_of_the_fault_campaign_harms_no_cell(hazards, seed):
    faults.test_a_slice_of_the_fault_campaign_harms_no_cell(hazards, seed)


def test_ten_hours_of_96_cells_stay_under_10_mb_and_keep_a_one_sample_peak(cli):
    reports.test_a_long_run_stays_under_10_mb_and_keeps_a_one_sample_peak(cli, hours=10, series=96)


def test_a_sweep_is_the_same_on_a_cluster_that_loses_a_worker(cli):
    distributed = pytest.importorskip("distributed")
    studies.test_a_sweep_resumes_and_repeats_a_case(cli)
    studies.write_study(studies.STUDY.format(draws=30))
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        command = [sys.executable, "-m", "bms", "sweep", "study.toml", "--out", "there"]
        with subprocess.Popen([*command, "--scheduler", cluster.scheduler_address]) as remote:
            studies.wait_for_cases("there", 10)
            os.kill(cluster.workers[0].pid, signal.SIGKILL)
    assert remote.returncode == 0
    assert Path("there/results.csv").read_bytes() == Path("here/results.csv").read_bytes()


@pytest.mark.parametrize("page", manual.LONG, ids=lambda page: page.name)
def test_every_block_of_a_long_page_works(page, cli):
    manual.test_every_block_of_a_page_works(page, cli)


def test_plain_numba_gives_the_same_run():
    plain_numba.test_the_plain_path_gives_the_same_numbers(plain_numba.short_run)
