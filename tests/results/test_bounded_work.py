"""Fewer and better draws, and work in blocks of rows, give the answers of doing it all at once."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats

import bayeshf as hf
from bayeshf.core import layout
from bayeshf.core.budgets import PATHS, total_draws
from bayeshf.core.matching import TargetMoments, antithetic_normals
from bayeshf.core.simulation import negative_binomial
from bayeshf.results.distributions import RowForecasts
from bayeshf.results.projection import map_rows

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
COLUMNS = {"entity": "id", "time": "year", "line": "cover", "repeats": "shared"}


def fleets(vehicles, seed=0):
    """Thirty policies with two covers over three years, of which the first has so many vehicles."""
    rng = np.random.default_rng(seed)
    risks = pd.DataFrame({"id": np.r_[np.zeros(vehicles, int), 1:30]})
    risks["x"] = rng.normal(size=len(risks))
    rows = risks.merge(pd.DataFrame({"year": [1, 2, 3]}), how="cross")
    rows = rows.merge(pd.DataFrame({"cover": ["a", "b"]}), how="cross")
    rate = 0.5 * np.exp(0.3 * rows["x"]) * rng.gamma(3, 1 / 3, 30)[rows["id"]]
    later = risks.merge(pd.DataFrame({"year": [4, 5]}), how="cross")
    return rows.assign(y=rng.poisson(rate)), later


def test_matched_draws_have_the_moments_that_were_asked_for():
    rng, covariance = np.random.default_rng(0), np.array([[2.0, 0.6], [0.6, 1.0]])
    noise = antithetic_normals(rng, 40, 5)
    np.testing.assert_allclose(noise.T @ noise / 40, np.eye(5), atol=1e-10)
    np.testing.assert_allclose(noise[::4].mean(axis=0), 0, atol=1e-12)
    draws = TargetMoments(np.array([1.0, -2.0]), covariance, np.zeros(2)).draws(rng, 100)
    np.testing.assert_allclose(draws.mean(axis=0), [1, -2])
    np.testing.assert_allclose(np.cov(draws.T, ddof=0), covariance)
    bent = TargetMoments(np.zeros(2), np.eye(2), np.array([0.4, -0.2])).draws(rng, 100_000)
    assert stats.skew(bent) == pytest.approx([0.4, -0.2], abs=0.03)


@pytest.mark.parametrize(("size", "odds"), [(0.3, 0.5), (20.0, 0.004), (2.0, 3.0)])
def test_counts_by_inversion_are_negative_binomial(size, odds):
    shape = 400, 500
    counts = negative_binomial(np.random.default_rng(1), np.full(shape, size), np.full(shape, odds))
    expected = stats.nbinom(size, 1 / (1 + odds)).pmf(range(4))
    assert np.bincount(counts.ravel())[:4] / counts.size == pytest.approx(expected, abs=0.003)


@pytest.mark.parametrize("factor", ["", " + (1 | id)"])
def test_blocks_of_rows_change_no_answer(factor, monkeypatch):
    rows, later = fleets(12)
    model = hf.Model("y ~ x" + factor, rows, **COLUMNS)
    idata = model.fit("laplace", draws=60, random_seed=1).idata

    def answers():
        fit = model.from_idata(idata)
        exact = [fit.premiums(later, 100), fit.explain(later), hf.checks.period_totals(fit)]
        exact += [fit.loo().elpd_i.to_dataframe("elpd"), hf.checks.rootogram(fit)]
        return exact, fit.total(later, random_seed=1).summary().iloc[0]

    whole, total = answers()
    monkeypatch.setattr(layout, "CHUNK_ROWS", 5)
    in_blocks, again = answers()
    for ours, theirs in zip(in_blocks, whole, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-7)
    assert again["mean"] == pytest.approx(whole[0]["expected_claims"].sum(), rel=0.02)
    assert again["sd"] == pytest.approx(total["sd"], rel=0.1)


def test_a_fleet_takes_the_memory_of_a_chunk():
    """At once, one array of its forecast would take 100 MB, and twenty are needed."""
    rows, later = fleets(3000)
    fit = hf.Model("y ~ x + (1 | id)", rows, **COLUMNS).fit("laplace", draws=200, random_seed=1)
    new = later[later["year"] == 4]
    tracemalloc.start()
    fit.premiums(new, 100), fit.total(new), fit.loo(), hf.checks.replicated(fit, draws=200)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 250e6


def test_the_seed_and_the_thinning_hardly_move_a_forecast():
    rows = oracles.panel(400)
    model = hf.Model("y ~ x + (1 | id)", rows, **oracles.COLUMNS, calendar="random-walk")
    new = rows[rows["year"] == rows["year"].max()].assign(year=rows["year"].max() + 1)
    first, second = (model.fit("laplace", random_seed=seed) for seed in (1, 2))
    means = first.forecast(new)["mean"]
    assert (second.forecast(new)["mean"] / means - 1).abs().mean() < 0.005
    few = map_rows(
        first.forecaster.future(new), first.forecaster.draws.thinned(64), RowForecasts.moments
    )
    assert (few["mean"] / means - 1).abs().mean() < 0.005


@pytest.mark.parametrize("rows", [10, 5_000, 8_000, 20_000, 10**7])
def test_books_of_any_size_have_equally_many_totals(rows):
    assert PATHS % total_draws(rows, matched=True) == PATHS % total_draws(rows, matched=False) == 0


def test_a_quote_imports_no_sampler_and_no_plots(tmp_path):
    fixtures = Path(__file__).parents[1] / "fixtures"
    program = (
        "import json, sys, pandas as pd, bayeshf as hf, bayeshf.cli.commands\n"
        f"records = json.load(open({str(fixtures / 'format-4.json')!r}))['records']\n"
        f"hf.load({str(fixtures / 'format-4-study')!r}).quote(pd.DataFrame(records))\n"
        "print(*sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    heavy = {"pymc", "pytensor", "arviz", "arviz_stats", "matplotlib", "scipy.stats"}
    assert not heavy & set(done.stdout.split())
