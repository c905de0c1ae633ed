import pytest
from support import linear_cell

import cells


@pytest.mark.parametrize("name", cells.names())
def test_a_bundled_cell_is_credited_has_stated_limits_and_survives_saving(name, tmp_path):
    cell = cells.load(name)
    assert cell.credit
    assert not cell.limits.inferred
    cell.save(tmp_path / "cell.toml")
    assert cells.load(tmp_path / "cell.toml").as_dict() == cell.as_dict()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_loads(encoding, tmp_path):
    path = tmp_path / "cell.toml"
    linear_cell(description="at 25 °C").save(path)
    path.write_bytes(path.read_text(encoding="utf-8").replace("\n", "\r\n").encode(encoding))
    assert cells.load(path).description == "at 25 °C"


def test_units_are_converted():
    cell = linear_cell({"r0_ohm": "25 mohm"}, capacity_ah="2500 mAh")
    assert cell.capacity_ah == pytest.approx(2.5)
    assert cell.simulate([0], [1])[1] == pytest.approx(3.975)


@pytest.mark.parametrize(
    ("circuit", "keys", "cause"),
    [
        ({"ocv_v": {"soc": [0, 0.5, 1], "values": [3, 3.6, 3.5]}}, {}, "circuit.ocv_v: the OCV falls from 3.6"),
        ({"ocv_v": {"soc": [0, 100], "values": [3, 4]}}, {}, "circuit.ocv_v.soc"),
        ({"r0_ohm": -1}, {}, "r0_ohm: must not be negative"),
        ({"r0_ohms": 1}, {}, "Did you mean 'r0_ohm'"),
        ({"rc": [{"r_ohm": 1, "tau_s": 0}]}, {}, r"rc\[1\].tau_s"),
        ({}, {"capacity_ah": "2 V"}, "capacity_ah: '2 V' is not a charge"),
        ({}, {"capacity_ah": float("nan")}, "capacity_ah"),
        ({}, {"format": 99, "new_key": 1}, "not 99. Upgrade"),
    ],
)
def test_a_bad_cell_is_refused_by_its_key(circuit, keys, cause):
    with pytest.raises(cells.InputError, match=cause):
        linear_cell(circuit, **keys)


@pytest.mark.parametrize(
    ("line", "name"), [("name\u00a0= 'a'", "no-break space"), ("name = \u201ca\u201d", "left double")]
)
def test_a_character_that_only_looks_plain_is_named(tmp_path, line, name):
    (tmp_path / "a.toml").write_text(f"# \u00a0\n{line}\n", encoding="utf-8")
    with pytest.raises(cells.InputError, match=f"line 2.*{name}"):
        cells.load(tmp_path / "a.toml")
