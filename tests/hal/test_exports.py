"""Files as real cyclers wrote them, against answers worked out apart from the reader."""

import json

import numpy as np
import pytest

import hal

pytestmark = pytest.mark.slow


def test_every_export_gives_its_expected_answers_with_no_option_and_after_conversion(cli, data):
    expected = json.loads(data("exports/expected.json").read_text())
    for number, (name, answers) in enumerate(expected.items()):
        path, clean = data(f"exports/{name}"), f"{number}.csv"
        first = cli("inspect", path, "--json")
        assert first.status == 0, first.err
        assert cli("convert", path, clean).status == 0
        for role, heading in answers["columns"].items():
            assert first.json["columns"][role].startswith(heading), name
        assert name.split("/")[0] in first.json["format"].lower() or name.startswith(("bdf", "plett"))
        for found in (first.json, cli("inspect", clean, "--json").json):
            for key in ("rows", "duration_s", "first_voltage_v", "last_voltage_v"):
                assert found[key] == pytest.approx(answers[key], abs=1e-3 if key == "duration_s" else 1e-8), (name, key)
            most_ah = 1e-4 * answers["ah_throughput"]
            assert found["net_ah_discharged"] == pytest.approx(answers["net_ah_discharged"], abs=most_ah), name
        assert any("backwards" in each for each in first.json["warnings"]) == bool(answers["rows_with_time_going_back"])


def test_a_cell_is_fitted_to_raw_digatron_files_and_replayed(cli, data):
    slow, drive = data("exports/digatron/549_C20DisCh.csv"), data("exports/digatron/562_Mixed7.csv")
    fitted = cli("fit", "--ocv", slow, "--dynamic", drive, "--out", "lg.toml", "--json")
    assert fitted.json["capacity_ah"] == pytest.approx(2.78, abs=0.01)
    replayed = cli("replay", drive, "--cell", "lg.toml", "--json").json
    assert replayed["estimators"]["default"]["final_soc"] == pytest.approx([1 - 0.19 / 2.78], abs=0.01)


def test_the_batterydf_package_reads_our_battery_data_format(cli, data):
    bdf = pytest.importorskip("bdf")
    path = data("exports/novonix/sample_data_novonix.csv")
    assert cli("convert", path, "out.bdf.csv").status == 0
    frame, log = bdf.read("out.bdf.csv"), hal.read_log(path)
    report = bdf.validate(frame)
    assert (report["ok"], report["extras"]) == (True, [])
    np.testing.assert_allclose(frame["Current / A"], -log.current_a)
    assert frame["Current / A"].iloc[-1] > 0  # the cell is charging
    np.testing.assert_array_equal(hal.read_log("out.bdf.csv").current_a, log.current_a)
