import numpy as np
import pytest

import hal
from cells import InputError


def read(tmp_path, text):
    (tmp_path / "log.csv").write_text(text)
    return hal.read_log(tmp_path / "log.csv")


def test_an_empty_cell_is_nan_and_cells_come_in_their_own_order(tmp_path):
    log = read(tmp_path, "time_s,current_a,voltage_v,cell2_v,cell1_v\n0,1,7.5,3.8,3.7\n\n0,,7.5,,3.6\n")
    np.testing.assert_array_equal(log.voltage_v, [[3.7, 3.8], [3.6, np.nan]])
    np.testing.assert_array_equal(log.current_a, [1, np.nan])
    assert log.soc_ref is None


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("0,0,3.7,1\n2,0,3.7,1\n1,0,3.7,1\n", "line 4: time runs backwards"),
        ("0,0,3.7,1\n1,x,3.7,1\n", "line 3: current_a is 'x'"),
        ("0,0,3.7,100\n1,0,3.7,99\n", "must be a fraction"),
        ("".join(f"{k},{k // 4 % 2},{3.7 + k // 4 % 2 / 20},1\n" for k in range(20)), "charge is positive"),
    ],
)
def test_a_log_that_would_mislead_is_refused(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, "time_s,current_a,voltage_v,soc_ref\n" + rows)
