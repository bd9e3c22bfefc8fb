"""Labelled parameters, and what a user's own model gets wrong first."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import bayeshf as hf

BETA0, P = {"c": 0.1, "a": 50.0, "b": 2.0}, {"c": 0.2, "a": 0.9, "b": 0.5}
IDS, COUNTS = list("ccaabb"), np.array([0, 9, 2, 2, 1, 0])


def value(tensor):
    return tensor.eval(mode="FAST_COMPILE")


def variable(beta0=1.0, entity=IDS, **more):
    more = more if {"p", "q_star"} & set(more) else {"variance": "shared", **more}
    return hf.HarveyFernandes.dist(np.full(len(entity), 2.0), beta0, entity=entity, **more)


def parameter(rv, name):
    parameters = rv.owner.op.dist_params(rv.owner)
    return value(parameters[["rate", "beta0", "p", "q"].index(name)]).tolist()


def in_model(values):
    pm.modelcontext(None).add_coord("policy", list(values))
    return pm.Data("given", np.array(list(values.values())), dims="policy")


FORMS = {
    "dict": dict,
    "series": pd.Series,
    "more ids": lambda values: pd.Series({"z": 0.7, **values}),
    "array": lambda values: xr.DataArray(pd.Series(values)),
    "dims": in_model,
    "expression": lambda values: pm.math.exp(pm.math.log(in_model(values))),
}


def test_labels_give_each_entity_its_own_density():
    def exact(counts, beta0):
        total = stats.nbinom.logpmf(counts.sum(), beta0, beta0 / (beta0 + 4))
        return total + stats.binom.logpmf(counts[0], counts.sum(), 0.5)

    expected = [exact(COUNTS[np.array(IDS) == each], BETA0[each]) for each in "abc"]
    np.testing.assert_allclose(value(pm.logp(variable(pd.Series(BETA0)), COUNTS)), expected)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_labels_is_matched(form):
    with pm.Model():
        assert parameter(variable(form(BETA0)), "beta0") == pytest.approx([50, 2, 0.1])
    with pm.Model():
        found = parameter(variable(p=form(P), q=1.0), "p")
        np.testing.assert_allclose(found, [[0.9], [0.5], [0.2]])


def test_tables_by_entity_and_step_are_matched():
    table = pd.DataFrame({0: P, 1: dict.fromkeys(P, 0.3)})
    for p in (table, xr.DataArray(table).T):
        assert parameter(variable(p=p, q=1.0), "p") == [[0.9, 0.3], [0.5, 0.3], [0.2, 0.3]]
    with pm.Model():
        assert parameter(variable(p=in_model(P)[:, None], q=1.0), "p") == [[0.9], [0.5], [0.2]]
    assert parameter(variable(q_star=P, q_star_star=1.0), "p") == [[0.9], [0.5], [0.2]]


def test_labels_reach_lines():
    rows = {"entity": list("bbaa"), "line": ["x", "y", "y", "y"]}
    pairs = {("b", "y"): 3.0, ("a", "y"): 1.0, ("b", "x"): 2.0}
    table = pd.DataFrame({"y": {"b": 3.0, "a": 1.0}, "x": {"b": 2.0, "a": 9.0}})
    assert parameter(variable(BETA0, **rows), "beta0") == [50, 2, 2]
    for beta0 in (pairs, table, pd.Series([1.0, 2, 3]), pd.Series([1.0, 2, 3], list("abb"))):
        assert parameter(variable(beta0, **rows), "beta0") == [1, 2, 3]


def test_an_index_that_only_counts_is_read_by_position():
    ids = [2, 2, 2, 1, 1, 1]
    assert parameter(variable(pd.Series([5.0, 6.0]), ids), "beta0") == [5, 6]
    assert parameter(variable(pd.Series([5.0, 6.0], [2, 1]), ids), "beta0") == [6, 5]
    by_step = pd.Series([0.1, 0.2, 0.3], [1, 2, 3])
    assert parameter(variable(1.0, ids, p=by_step, q=1.0), "p") == [[0.1, 0.2, 0.3]]
    with pytest.warns(hf.FitWarning, match="read by position"):
        assert parameter(variable(pd.Series([5.0, 6.0], [2, 7]), ids), "beta0") == [5, 6]


@pytest.mark.parametrize(
    ("beta0", "message"),
    [
        ({"x": 1.0}, "lacks a, b, c"),
        (pd.Series(1.0, list("abz")), "lacks c"),
        (pd.Series(1.0, list("abca")), "repeats a"),
    ],
)
def test_wrong_labels_are_refused(beta0, message):
    with pytest.raises(hf.DataError, match=message):
        variable(beta0)


def test_later_rows_take_labels():
    later = {"rate": np.ones(5), "entity": list("zzyya")}
    with pm.Model():
        claims = hf.HarveyFernandes(
            "claims", np.ones(6), BETA0, entity=IDS, variance="constant", p=P, observed=COUNTS
        )
        rv = hf.conditional(
            "later", claims, **later, beta0={"z": 7, "y": 8}, p=P | {"z": 0, "y": 1}
        )
        plain = hf.conditional("plain", claims, **later, beta0=[8, 7], p=[[1], [0]])
        with pytest.raises(hf.DataError, match="lacks y"):
            hf.conditional("short", claims, **later, beta0={"z": 7}, p=0.5)
    for name in ("beta0", "p"):
        assert parameter(rv, name) == parameter(plain, name)


@pytest.mark.parametrize(
    ("rate", "observed", "message"),
    [
        ([1, 1], xr.DataArray([1, np.nan]), "empty counts"),
        ([1, 1], np.ma.masked_equal([1, -1], -1), "empty counts"),
        ([1, -0.5], [1, 0], "row 1 has -0.5"),
        ([1, np.nan], [1, 0], "row 1 has nan"),
        (np.ones((2, 2)), [1, 0, 1, 0], "`rate`.*ravel"),
        (np.ones(4), np.ones((2, 2)), "`observed`.*ravel"),
    ],
)
def test_wrong_rows_are_refused(rate, observed, message):
    with pm.Model(), pytest.raises(hf.DataError, match=message):
        hf.HarveyFernandes("claims", rate, 1.0, variance="shared", observed=observed)


def test_the_log_likelihood_is_computed_after_conditional():
    idata = xr.DataTree.from_dict({"posterior": xr.Dataset({"b": (("chain", "draw"), [[2.0]])})})
    idata["posterior"] = idata["posterior"].to_dataset().assign_coords(chain=[0], draw=[0])
    slow = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
    with pm.Model():
        beta0 = pm.Exponential("b", 1)
        claims = hf.HarveyFernandes("claims", [1.0], beta0, variance="shared", observed=[3])
        hf.conditional("later", claims, rate=[1.0, 2.0], dims="renewal")
        pm.compute_log_likelihood(idata, **slow)
        drawn = pm.sample_posterior_predictive(idata, var_names=["later"], random_seed=1, **slow)
    assert idata.log_likelihood["claims"].item() == pytest.approx(stats.nbinom.logpmf(3, 2, 2 / 3))
    assert drawn.posterior_predictive["later"].sizes["renewal"] == 2
