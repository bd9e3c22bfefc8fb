"""A study among threads and processes: it leaves their settings alone, and can be pickled."""

import gc
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import books
import matplotlib
import openpyxl
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
ROWS, CLAIMS = books.yearly_book(150, limits=(8000, 1e5))
NEW = ROWS[ROWS["Year"] == 2023].drop(columns="Year")[:5]


@pytest.fixture(scope="module")
def study():
    return hf.study(
        ROWS.drop(columns="Claims", errors="ignore"),
        claims=CLAIMS,
        entity="Policy",
        time="Year",
        formula="Claims ~ Type",
        severity_formula="Amount ~ Type",
        limit="Limit",
        adjust={"Type": {ROWS["Type"].iloc[0]: 1.1}},
        variance="shared",
        method="laplace",
        draws=100,
        holdout="none",
        renewals="in-force",
    )


def settings():
    dask = sys.modules.get("dask")
    return {
        "filters": list(warnings.filters),
        "collector": gc.isenabled(),
        "matplotlib": {k: matplotlib.rcParams[k] for k in ("svg.fonttype", "svg.hashsalt")},
        "threads": [pool["num_threads"] for pool in threadpool_info()],
        "scheduler": dask and dask.config.get("scheduler", None),
    }


def test_threads_leave_the_settings_of_the_process(study, tmp_path):
    def work(number):
        if number < 2:
            copies[number].save(tmp_path / str(number))
        return study.quote(NEW)["premium"].tolist()

    copies, expected = [pickle.loads(pickle.dumps(study)) for _ in range(2)], work(2)
    interval = sys.getswitchinterval()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = settings()
        sys.setswitchinterval(1e-5)
        try:
            assert list(pool.map(work, range(16))) == [expected] * 16
        finally:
            sys.setswitchinterval(interval)
        assert settings() == before
    assert hf.load(tmp_path / "0").quote(NEW)["premium"].tolist() == pytest.approx(expected)


def test_a_pickled_study_explains_and_its_tariff_has_the_same_formulas(study, tmp_path):
    copy = pickle.loads(pickle.dumps(study))
    pd.testing.assert_frame_equal(copy.explain(NEW), study.explain(NEW))
    pd.testing.assert_frame_equal(copy.tariff.explain(), study.tariff.explain())
    cells = []
    for each in (study, copy):
        each.tariff.save(tmp_path / "tariff.xlsx")
        cells.append([list(s.values) for s in openpyxl.load_workbook(tmp_path / "tariff.xlsx")])
    assert cells[0] == cells[1]
