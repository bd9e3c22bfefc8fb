"""`both_back_ends` runs a test in memory, and again with its tables on a Dask cluster."""

import dask
import dask.dataframe as dd
import oracles
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bayeshf as hf
from bayeshf.cluster import buckets


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A fit on the cluster takes seconds, so by default only its refusals are tried there."""
    for item in items:
        on_cluster = (
            hasattr(item, "callspec") and item.callspec.params.get("both_back_ends") == "dask"
        )
        if on_cluster and "price" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(processes=False, n_workers=1, threads_per_worker=3, **options)
    with cluster, Client(cluster, set_as_default=False) as running:
        yield running


def spread(data):
    usable = isinstance(data, pd.DataFrame) and len(data) and data.index.nlevels == 1
    return dd.from_pandas(data, npartitions=3, sort=False) if usable else data


@pytest.fixture(params=["memory", "dask"])
def both_back_ends(request, monkeypatch):
    if request.param == "memory":
        yield
        return
    running, model = request.getfixturevalue("client"), oracles.model
    monkeypatch.setattr(buckets, "running_client", lambda: running)
    monkeypatch.setattr(
        oracles, "model", lambda data, *args, **options: model(spread(data), *args, **options)
    )
    with dask.config.set({"dataframe.convert-string": False}):
        yield


@pytest.fixture
def price(train, test):
    """The forecast means of a fit, after the same change to the fitted and the new rows."""

    def price(change=lambda rows: rows, formula=oracles.FORMULA, new=None, **options):
        model = oracles.model(change(train), formula=formula, **options)
        fit = oracles.quietly(hf.Model.fit, model, "mle")
        return fit.forecast((new or change)(test))["mean"].to_numpy()

    return price
