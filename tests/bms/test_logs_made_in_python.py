"""A researcher's own arrays and data frames, as logs to score and compare on."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import bms
import estimators
import hal
from cells import InputError


@pytest.fixture
def log(nca):
    time_s = np.arange(0.0, 1800, 10)
    soc, voltage_v = nca.simulate(time_s, 2.0, initial_soc=0.9)
    return hal.Log("mine", time_s, np.full(180, 2.0), voltage_v[:, None], np.full((180, 1), 25.0), soc[:, None])


def rmse_pct(log, cell, **more):
    return bms.compare(log, cell=cell, estimator="ekf", conditions="start", **more).ranking[0]["rmse_pct"]


@pytest.mark.parametrize("column", [list, np.array, pl.Series])
def test_flat_columns_make_the_same_log(nca, log, column):
    arrays = log.time_s, log.current_a, log.voltage_v, log.temperature_c, log.soc_ref
    flat = hal.Log("mine", *(column(each.ravel().tolist()) for each in arrays))
    assert rmse_pct(flat, nca) == rmse_pct(log, nca)


@pytest.mark.parametrize(
    "wrong", [{"current_a": 2.0}, {"voltage_v": np.ones((1, 180))}, {"soc_ref": ["full"] * 180}, {"time_s": 0.0}]
)
def test_a_column_that_does_not_fit_is_named(log, wrong):
    with pytest.raises(InputError, match=f"mine: {next(iter(wrong))} must"):
        replace(log, **wrong)


def test_a_reference_in_percent_is_refused(nca, log):
    trace = estimators.create("ekf", nca).run(log.time_s, log.current_a, log.voltage_v)
    with pytest.raises(InputError, match="soc_ref reaches 90"):
        estimators.score(log.time_s, trace, 100 * log.soc_ref)
    with pytest.raises(InputError, match="mine: soc_ref reaches 90"):
        rmse_pct(replace(log, soc_ref=100 * log.soc_ref), nca)


def test_an_array_is_no_trace_and_a_table_is_no_log(nca, log):
    with pytest.raises(InputError, match="what run"):
        estimators.score(log.time_s, log.soc_ref, log.soc_ref)
    for table in ({"time_s": log.time_s}, pl.DataFrame({"time_s": log.time_s})):
        with pytest.raises(InputError, match=r"hal\.Log"):
            rmse_pct(table, nca)


def test_a_comparison_takes_the_parallel_count_that_a_log_states(nca, log):
    pack = replace(log, current_a=4 * log.current_a, parallel=4)
    assert rmse_pct(pack, nca) == pytest.approx(rmse_pct(log, nca))
    assert rmse_pct(replace(log, parallel=4), nca, parallel=1) == rmse_pct(log, nca)


def test_the_report_tells_apart_logs_with_one_file_name(nca, log, tmp_path):
    rmse_pct([replace(log, name=f"runs/{run}/samples.csv") for run in ("cold", "warm")], nca, out=tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert ("cold" in page, "warm" in page, "runs/cold" in page) == (True, True, False)
