"""A real cluster of worker processes on loopback, against the same work in memory."""

import os
import signal

import books
import dask.dataframe as dd
import numpy as np
import oracles
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from typer.testing import CliRunner

import bayeshf as hf
from bayeshf.cli.main import app
from bayeshf.cluster import buckets
from bayeshf.likelihood.kernel import SummedKernels

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
FORMULA = "y ~ kind + C(band) + scale(x) + bs(age, df=4, extrapolation='clip') + center(log(age))"


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # Left to itself, a scheduler serves its health routes on every interface.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster, monkeypatch):
    monkeypatch.setattr(buckets, "BUCKET_ROWS", 500)
    with Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    """One file a year, so every entity is split, and a level that only the last file has."""
    data, rng = oracles.panel(300), np.random.default_rng(0)
    data = data.assign(age=rng.uniform(18, 80, len(data)), band=rng.integers(3, size=len(data)))
    data.loc[(data["year"] >= 2005) & (data["age"] > 70), "kind"] = "A late one"
    folder = tmp_path_factory.mktemp("book")
    for year, rows in data[data["year"] < 2006].groupby("year"):
        rows.to_parquet(folder / f"{year}.parquet", index=False)
    new = data[data["year"] == 2006]
    new = pd.concat([new, new.head(3).assign(id=["n1", "n2", "n3"]), new.head(9).assign(year=2008)])
    return folder, pd.read_parquet(folder), new


def assert_same(found, expected, new):
    assert found.model.coefficients == expected.model.coefficients
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), rtol=1e-5, atol=1e-7)
    pd.testing.assert_frame_equal(found.forecast(new), expected.forecast(new), rtol=1e-5)


@pytest.mark.parametrize("method", ["mle", "laplace", "two-step"])
def test_results_equal_those_in_memory(client, book, method):
    folder, data, new = book
    fit = oracles.quiet_fit(dd.read_parquet(folder), method=method, formula=FORMULA)
    assert len(fit.model.spec.panels.numbers) == 4
    assert_same(fit, oracles.quiet_fit(data, method=method, formula=FORMULA), new)


def test_lines_and_the_permanent_factor_equal_those_in_memory(client):
    data, options = oracles.covers(80), {"formula": "y ~ x + (1 | id)", "line": "cover"}
    past, new = data[data["year"] < 2005], data[data["year"] == 2005]
    remote, local = (
        oracles.model(rows, **options).fit("laplace", draws=100, random_seed=1)
        for rows in (dd.from_pandas(past, npartitions=3), past)
    )
    pd.testing.assert_frame_equal(remote.summary(), local.summary(), rtol=0.01, atol=0.01)
    pd.testing.assert_frame_equal(remote.effects("id"), local.effects("id"), atol=0.02)
    risks = new.drop_duplicates("id").drop(columns="cover")
    lazy = remote.premiums(dd.from_pandas(risks, npartitions=2, sort=False), 10).compute()
    np.testing.assert_allclose(lazy["premium"], local.premiums(risks, 10)["premium"], 0.01)


@pytest.mark.slow
def test_size_bands_are_priced_as_in_memory(client):
    book, layout = books.july_book(300), books.RECORDS | {"year_start": "07-01"}
    quick = {"draws": 100, "random_seed": 1}
    severity = hf.Severity("Amount ~ 1", book.claims, limit=books.LIMIT).fit("laplace", **quick)
    rows = hf.from_records(book.records, book.claims, **layout, bands=severity)
    roles = {"entity": "Policy", "time": "Period", "exposure": "Exposure", "repeats": "shared"}
    remote, local = (
        hf.Model("Claims ~ Area + (1 | Policy)", data, **roles, line="Band").fit("laplace", **quick)
        for data in (dd.from_pandas(rows, npartitions=3), rows)
    )
    risks = book.risks.reset_index().assign(Period=2024, Exposure=1.0)
    lazy = remote.premiums(dd.from_pandas(risks, npartitions=2, sort=False), severity).compute()
    np.testing.assert_allclose(lazy["premium"], local.premiums(risks, severity)["premium"], 0.01)


def test_a_dask_table_is_forecast_in_its_own_order(client, book, tmp_path):
    folder, data, new = book
    lazy = dd.from_pandas(new, npartitions=3, sort=False)
    local, remote = oracles.quiet_fit(data), oracles.quiet_fit(dd.read_parquet(folder))
    remote.save(tmp_path / "fit.nc")
    for fit in (remote, local, hf.load(tmp_path / "fit.nc")):
        found = fit.premiums(lazy, 10)
        assert found.npartitions == 3
        pd.testing.assert_frame_equal(
            found.compute(), local.premiums(new, 10), rtol=1e-6, check_dtype=False
        )
        pd.testing.assert_series_equal(fit.score(lazy), local.score(new), rtol=1e-6)


def test_dates_categoricals_and_empty_partitions(client, book):
    _, data, new = book

    def dressed(rows):
        kinds = pd.CategoricalDtype(["c", "unused", "b", "a", "A late one"])
        quarter = pd.PeriodIndex.from_ordinals(rows["year"] - 1850, freq="Q").start_time
        return rows.assign(year=quarter).astype({"kind": kinds})

    few = dressed(data[data["id"] < "P030"])
    lazy = dd.from_pandas(pd.concat([few, few.assign(x=99)], ignore_index=True), npartitions=6)
    new = dressed(new[new["id"] < "P030"])
    assert_same(oracles.quiet_fit(lazy[lazy["x"] < 99]), oracles.quiet_fit(few), new)


def test_mistakes_on_workers_reach_the_user(client, book):
    folder, data, new = book
    repeated = dd.concat([dd.read_parquet(folder), dd.from_pandas(data.head(1), npartitions=1)])
    with pytest.raises(hf.DataError, match="repeats a period"):
        oracles.model(repeated)
    with pytest.raises(hf.DataError, match="Did you mean 'kind'"):
        oracles.model(dd.read_parquet(folder), formula="y ~ knid")
    model = oracles.model(dd.read_parquet(folder))
    with pytest.raises(ValueError, match="all rows in one process"):
        model.fit()
    with pytest.raises(hf.DataError, match="has a category"):
        model.fit("mle").forecast(dd.from_pandas(new.assign(kind="z"), npartitions=2))


def test_without_a_client_nothing_changes(book):
    folder, data, new = book
    assert buckets.running_client() is None
    fit = oracles.quiet_fit(dd.read_parquet(folder))
    assert_same(fit, oracles.quiet_fit(data), new)
    found = fit.forecast(dd.from_pandas(new, npartitions=2, sort=False)).compute()
    np.testing.assert_array_equal(found["mean"], fit.forecast(new)["mean"])


def test_the_command_line_takes_a_scheduler(cluster, book, tmp_path):
    folder, data, new = book
    new.to_parquet(tmp_path / "new.parquet", index=False)
    model = [
        "--formula",
        oracles.FORMULA,
        "--entity",
        "id",
        "--time",
        "year",
        "--exposure",
        "years",
    ]
    for arguments in (
        ["fit", folder, *model, "-o", tmp_path / "fit.nc"],
        ["forecast", tmp_path / "fit.nc", tmp_path / "new.parquet", "-o", tmp_path / "out.csv"],
    ):
        result = CliRunner().invoke(
            app, [*map(str, arguments), "--scheduler", cluster.scheduler_address]
        )
        assert result.exit_code == 0, result.output
    expected = oracles.quiet_fit(data, method="laplace").forecast(new)["mean"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["mean"], expected, 1e-5)


def test_a_worker_lost_mid_fit_changes_nothing(client, book, monkeypatch):
    folder, data, new = book
    model = oracles.model(dd.read_parquet(folder), formula=FORMULA)
    killed, calls, many = [], iter(range(10**6)), SummedKernels.many

    def losing(likelihood, *arguments):
        if next(calls) == 5:
            (worker, *_), *_ = client.who_has(likelihood.kernels.parts[:1]).values()
            killed.append(client.run(os.getpid)[worker])
            os.kill(killed[0], signal.SIGKILL)
        return many(likelihood, *arguments)

    monkeypatch.setattr(SummedKernels, "many", losing)
    assert_same(model.fit("mle"), oracles.quiet_fit(data, formula=FORMULA), new)
    assert killed[0] not in client.run(os.getpid).values()


@pytest.mark.parametrize("with_client", [False, True])
@pytest.mark.parametrize("columns", [None, ["id", "year", "kind", "x", "years"]])
@pytest.mark.slow
def test_a_forecast_lines_up_with_files_that_repeat_an_index(
    request, book, tmp_path, with_client, columns
):
    """With some columns left out, Dask merges the files' partitions."""
    _, data, new = book
    if with_client:
        request.getfixturevalue("client")
    wide = new.assign(**{f"unused{i}": i for i in range(20)}, notes=[["a list"]] * len(new))
    for i in range(12):
        wide[i::12].to_parquet(tmp_path / f"{i}.parquet", index=False)
    fit, lazy = oracles.quiet_fit(data), dd.read_parquet(tmp_path, columns=columns)
    forecast = fit.forecast(lazy)
    assert forecast.npartitions == lazy.npartitions
    for _ in range(3):  # a wrong order would depend on the order of the tasks
        found = lazy.assign(m=forecast["mean"]).compute()
        np.testing.assert_allclose(found["m"], fit.forecast(found)["mean"])


def test_without_a_client_rows_rewritten_after_their_forecast_are_refused(book, tmp_path):
    _, data, new = book
    new.to_parquet(tmp_path / "new.parquet", index=False)
    forecast = oracles.quiet_fit(data).forecast(dd.read_parquet(tmp_path))
    new.assign(x=0.5).to_parquet(tmp_path / "new.parquet", index=False)
    with pytest.raises(hf.DataError, match="changed"):
        forecast.compute()


def test_every_term_gives_what_it_gives_in_memory(client):
    data = oracles.rich(200)
    past, new = data[data["year"] < 2005], data[data["year"] == 2005]
    found, expected = (
        oracles.full_model(rows).fit("laplace", draws=100, random_seed=1)
        for rows in (dd.from_pandas(past, npartitions=4, sort=False), past)
    )
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), rtol=1e-3, atol=1e-4)
    lazy = found.forecast(dd.from_pandas(new, npartitions=3, sort=False)).compute()
    np.testing.assert_allclose(lazy["mean"], expected.forecast(new)["mean"], 1e-3)


def test_random_slopes_give_what_they_give_in_memory(client):
    data = oracles.panel(200)
    found, expected = (
        oracles.quiet_fit(rows, "shared", "laplace", "y ~ x + (1 + x || kind)")
        for rows in (dd.from_pandas(data, npartitions=4, sort=False), data)
    )
    pd.testing.assert_frame_equal(found.effects("x|kind"), expected.effects("x|kind"), atol=1e-3)


def test_spellings_are_settled_for_the_whole_book(client, book):
    _, data, _ = book
    late = data["year"] > 2003
    # Only the later rows show that the day comes first, and they spell their ids in another way.
    dated = data.assign(year=np.where(late, "13/02/", "01/02/") + data["year"].astype(str))
    dated = dated.assign(id=data["id"].where(~late, data["id"].str.lower()))
    found = oracles.quiet_fit(dd.from_pandas(dated, npartitions=5, sort=False))
    assert found.loglik == pytest.approx(oracles.quiet_fit(data).loglik, 1e-9)
    with pytest.raises(hf.DataError, match=f"and {len(data) - 5:,} more"):
        oracles.model(dd.from_pandas(data.assign(y=-1), npartitions=5, sort=False))


def test_categories_may_differ_between_files(client, book, tmp_path):
    _, data, new = book
    for year, rows in data.groupby("year"):
        rows.astype({"kind": "category", "id": "category"}).to_parquet(
            tmp_path / f"{year}.parquet", index=False
        )
    found = oracles.quiet_fit(dd.read_parquet(tmp_path)).forecast(new)
    np.testing.assert_allclose(found["mean"], oracles.quiet_fit(data).forecast(new)["mean"], 1e-4)


@pytest.mark.slow
def test_files_rewritten_after_a_fit_are_refused_once_they_are_read_again(client, book, tmp_path):
    _, data, new = book
    data.to_parquet(tmp_path / "book.parquet", index=False)
    fit = oracles.quiet_fit(dd.read_parquet(tmp_path))
    data.assign(y=data["y"][::-1].to_numpy()).to_parquet(tmp_path / "book.parquet", index=False)
    client.restart_workers(list(client.nthreads()))
    with pytest.raises(hf.DataError, match="changed"):
        fit.forecast(new)


def test_a_closed_client_is_named(cluster, book):
    folder, _, new = book
    with Client(cluster):
        fit = oracles.quiet_fit(dd.read_parquet(folder))
    with pytest.raises(hf.DataError, match="closed"):
        fit.forecast(new)


def test_skipped_periods_are_named_once_on_a_cluster(client):
    rows = pd.MultiIndex.from_product([range(20), range(60)], names=["id", "t"]).to_frame(False)
    rng = np.random.default_rng(0)
    walk = rng.normal(0, 0.4, (20, 60)).cumsum(axis=1).ravel()
    rows["y"] = rng.poisson(100 * np.exp(walk)).clip(max=10**5)
    model = hf.Model("y ~ 1", dd.from_pandas(rows, 2), entity="id", time="t", variance="increasing")
    fit = model.fit("mle")
    with pytest.warns(hf.FitWarning, match="skips periods for some entities, from 60") as heard:
        fit.forecast(fit.future(4).query("t == 63"))
    assert len(heard) == 1
