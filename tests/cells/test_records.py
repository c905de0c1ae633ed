import copy
from typing import Annotated

import numpy as np

from cells.support.arrays import Floats
from cells.support.records import new_records


class Example:
    soc: float
    count: int
    covariance: Annotated[Floats, (2, 2)]


def test_a_field_is_one_number_by_record_and_by_column():
    records = new_records(Example, 3, soc=0.5, covariance=np.eye(2))
    records[1].soc += 0.25
    records[2].covariance[0, 1] = 7
    assert records["soc"].tolist() == [0.5, 0.75, 0.5]
    assert records["covariance"][:, 0].tolist() == [[1, 0], [1, 0], [1, 7]]
    assert (records["count"].dtype, records["count"].any()) == (np.int64, False)


def test_a_copy_keeps_its_cache_lines_to_itself():
    """Each thread works on a copy of the model."""
    layout = copy.deepcopy(new_records(Example, 1, padded=True)).dtype
    assert layout.fields["soc"][1] == 64
    assert layout.itemsize == 64 + new_records(Example, 1).itemsize + 64
