import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from asx_jax._runtime import checks

HIDDEN = np.ma.array([1.0, -9999.0], mask=[False, True])


@pytest.mark.parametrize(
    "rows", [[[0, 0], HIDDEN], ([0, 0], [1, np.ma.masked]), np.ma.stack([np.zeros(2), HIDDEN])]
)
def test_a_masked_value_is_never_a_number(rows):
    with pytest.raises(ValueError, match="row 1"):
        checks.as_matrix(rows, "data")


@pytest.mark.parametrize("frame", [pl.DataFrame, pd.DataFrame, pa.table])
@pytest.mark.parametrize("when", [datetime.date(2020, 1, 1), datetime.timedelta(days=1)])
def test_a_date_is_never_a_number(frame, when):
    with pytest.raises(ValueError, match="numbers"):
        checks.as_matrix(frame({"x": [1.5], "when": [when]}), "data")


@pytest.mark.parametrize(
    "data",
    [
        *(frame({"b": [2.0], "a": [1.0]}) for frame in (pl.DataFrame, pd.DataFrame, pa.table)),
        pd.Series({"b": 2.0, "a": 1.0}),
        [pd.Series({"b": 2.0, "a": 1.0})],
    ],
)
def test_columns_are_matched_by_name(data):
    assert checks.as_float(checks.by_name(data, ("a", "b")), "data").ravel().tolist() == [1, 2]
    with pytest.raises(ValueError, match=r"missing \['c'\], unknown \['b'\]"):
        checks.by_name(data, ("a", "c"))
