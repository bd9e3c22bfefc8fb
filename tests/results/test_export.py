"""A table in Excel keeps each value, and has as text whatever Excel would change."""

from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayeshf as hf
from bayeshf.results.export import write_table


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1.5, np.nan, np.inf], [1.5, None, "inf"]),
        (pd.array([7, None, 10**15], "Int64"), [7, None, "1000000000000000"]),
        ([True, False], [True, False]),
        (["=1+1", "007", "https://example.org"], ["=1+1", "007", "https://example.org"]),
        (pd.to_datetime(["2024-02-29", None]), [datetime(2024, 2, 29), None]),
        (pd.to_datetime(["2024-02-29"], utc=True), ["2024-02-29 00:00:00+00:00"]),
        (pd.period_range("2024Q1", periods=1, freq="Q"), ["2024Q1"]),
    ],
)
def test_a_value_is_kept(values, expected, tmp_path):
    write_table(pd.DataFrame({"x": values, "filled": 1}), tmp_path / "table.xlsx")
    title, *cells = openpyxl.load_workbook(tmp_path / "table.xlsx").active["A"]
    assert title.value == "x"
    assert [(cell.value, type(cell.value)) for cell in cells] == [(x, type(x)) for x in expected]
    assert "f" not in {cell.data_type for cell in cells}


def test_a_control_character_is_refused_and_leaves_no_file(tmp_path):
    with pytest.raises(hf.DataError, match="control character"):
        write_table(pd.DataFrame({"x": ["a\x01"]}), tmp_path / "table.xlsx")
    assert not list(tmp_path.iterdir())
