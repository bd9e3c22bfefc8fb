"""`hf.conditional` against a hand filter, the formula model's forecast, and brute force."""

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
from scipy.special import softmax

import bayeshf as hf

PAST = pd.DataFrame(
    {
        "id": list("bbbaadd"),
        "t": [1, 2, 4, 2, 3, 1, 4],
        "y": [0, 3, 1, 5, 2, 0, 0],
        "rate": [0.7, 1.2, 0.5, 1.0, 0.9, 0.4, 0.6],
    }
)
LATER = pd.DataFrame({"id": list("cbabc"), "t": [6, 7, 4, 5, 5], "rate": [1.0, 0.8, 2, 0.3, 0.5]})


def value(tensor):
    return tensor.eval(mode="FAST_COMPILE")


def history(rows):
    return dict(zip(rows.t, zip(rows.y, rows.rate, strict=True), strict=True))


def keys(rows):
    lines = {"line": rows.line} if "line" in rows else {}
    return {"rate": rows.rate.to_numpy(), "entity": rows.id, "time": rows.t, **lines}


def continued(past=PAST, later=LATER, more=None, **parameters):
    with pm.Model() as model:
        claims = hf.HarveyFernandes("claims", **keys(past), observed=past.y, **parameters)
        hf.conditional("later", claims, **keys(later), dims="renewal", **more or {})
    return model


def by_hand(variance, beta0, p=None, q=None):
    """`beta0` and `p` are by id."""

    def factor(id_, t):
        dynamics = {"p": p[id_] if p else 1.0, "q": q or 1.0}
        past = history(PAST[PAST.id == id_])
        alpha, beta = oracles.walk(past, t, variance, beta0[id_], **dynamics)[t]
        return alpha / beta

    return np.array([factor(id_, t) for id_, t in zip(LATER.id, LATER.t, strict=True)])


@pytest.mark.parametrize("variance", oracles.FREE)
def test_means_and_factors_are_those_of_a_hand_filter(variance):
    free = oracles.FREE[variance]
    model = continued(beta0=1.5, variance=variance, **free)
    p = dict.fromkeys("abc", free["p"]) if "p" in free else None
    factor = by_hand(variance, dict.fromkeys("abc", 1.5), p, free.get("q"))
    np.testing.assert_allclose(value(model["later_factor"]), factor, rtol=1e-9)
    np.testing.assert_allclose(value(model["later_mean"]), factor * LATER.rate, rtol=1e-9)


@pytest.mark.parametrize("more", [{"beta0": 4.0, "p": [[0.2]]}, {"beta0": [9, 9, 4.0], "p": 0.2}])
def test_parameters_by_entity_and_by_step_are_continued(more):
    beta0, p = {"a": 1.0, "b": 2.0, "c": 4.0}, {"a": 0.9, "b": 0.5, "c": 0.2}
    q = dict(enumerate([0.9, 0.6, 0.7, 0.8, 0.5, 0.4], 1))
    fitted = {"beta0": [1.0, 2, 3], "p": [[0.9], [0.5], [0.1]], "q": [[0.9, 0.6, 0.7]]}
    model = continued(**fitted, more=more | {"q": [0.8, 0.5, 0.4]})
    np.testing.assert_allclose(value(model["later_factor"]), by_hand("bounded", beta0, p, q))

    # The later counts' log-probability is the joint one, less that of the past.
    counts = np.array([1, 0, 2, 4, 1])
    rows = pd.concat([PAST, LATER.assign(y=counts)]).sort_values("t")

    def loglik(table, id_):
        own = history(table[table.id == id_])
        return oracles.history_loglik(own, "bounded", beta0[id_], p=p[id_], q=q) if own else 0

    expected = [loglik(rows, id_) - loglik(PAST, id_) for id_ in "abc"]
    np.testing.assert_allclose(value(pm.logp(model["later"], counts)), expected)


def test_what_the_later_rows_lack_is_asked_for_by_name():
    with pytest.raises(hf.DataError, match=r"no beta0 for 1 new entities \(c\)"):
        continued(beta0=[1.0, 2, 3], variance="shared")
    with pytest.raises(hf.DataError, match="no q for 3 new step"):
        continued(beta0=1.0, p=0.5, q=[[0.9, 0.6, 0.7]])
    with pytest.raises(hf.DataError, match="`q` has the shape"):
        continued(beta0=1.0, p=0.5, q=[[0.9, 0.6, 0.7]], more={"q": [0.5, 0.5]})
    with pytest.raises(hf.DataError, match="not later"):
        continued(later=LATER.assign(t=[6, 4, 4, 5, 5]), beta0=1.0, variance="shared")
    with pytest.raises(hf.DataError, match="has no `line`"):
        continued(later=LATER.assign(line="x"), beta0=1.0, variance="shared")


def test_new_entities_alone_and_a_series_without_keys():
    model = continued(later=LATER.assign(id=list("xyzyx")), beta0=1.0, variance="shared")
    np.testing.assert_allclose(value(model["later_factor"]), 1)
    with pm.Model() as model:
        claims = hf.HarveyFernandes("y", np.ones(2), 2.0, p=0.5, q=1.0, observed=[0, 0])
        hf.conditional("later", claims, rate=np.ones(2))
    states = oracles.walk({0: (0, 1), 1: (0, 1)}, 3, "bounded", 2.0, p=0.5)
    expected = [states[t][0] / states[t][1] for t in (2, 3)]
    np.testing.assert_allclose(value(model["later_mean"]), expected)


def test_what_cannot_work_points_to_conditional():
    with pm.Model():
        rate = pm.Data("rate", PAST.rate.to_numpy())
        options = {"beta0": 1.0, "variance": "shared", "time": PAST.t}
        with pytest.raises(hf.DataError, match=r"hf\.conditional"):
            hf.HarveyFernandes("a", rate, entity=pm.Data("id", np.arange(7)), **options)
        with pytest.raises(hf.DataError, match=r"hf\.conditional"):
            hf.HarveyFernandes("b", rate, entity=PAST.id, observed=PAST.y.shift(), **options)
        claims = hf.HarveyFernandes("c", rate, entity=PAST.id, observed=PAST.y, **options)
        pm.set_data({"rate": np.ones(3)})
    with pytest.raises(ValueError, match=r"hf\.conditional"):
        value(claims)


def test_a_vector_that_could_be_by_entity_or_by_step_is_by_step_with_a_warning():
    with pytest.warns(hf.FitWarning, match="one for each step"):
        hf.HarveyFernandes.dist(**keys(PAST), beta0=1.0, p=np.array([0.5, 0.9, 0.1]), q=1.0)


def test_the_formula_models_variable_gives_the_means_of_its_forecast():
    data = oracles.covers(12)
    past, new = data[data.year < 2005], data[data.year == 2005].head(9)
    model = oracles.model(past, formula="y ~ 1 + (1 | id)", line="cover")
    draw = {"eta": [-0.8, 0.4, -0.2], "beta0": [2.0, 2.0, 2.0], "p": 0.6, "id_sd": 0.7}
    expected = oracles.with_draws(model, **{k: [v] for k, v in draw.items()}).forecast(new)
    with model.pymc_model as own:
        rate = expected.prior_mean.to_numpy()
        hf.conditional("later", own["y"], rate=rate, entity=new.id, time=new.year, line=new.cover)
    found = own["later_mean"].eval({own[k]: v for k, v in draw.items()}, mode="FAST_COMPILE")
    np.testing.assert_allclose(found, expected["mean"], rtol=1e-3)


def test_joint_draws_with_lines_and_the_factor_are_those_of_brute_force():
    """Whole histories are simulated, and those with the observed past are kept."""
    rng, paths, sigma = np.random.default_rng(0), 600_000, 0.7
    dynamics = {"variance": "constant", "p": 0.7}
    rates, seen = np.array([[0.6, 0.9, 0.8, 1.1], [0.4, 0.5, 0.7, 0.3]]), np.array([[2, 1], [0, 1]])
    lasting = rng.lognormal(-(sigma**2) / 2, sigma, (paths, 1, 1))
    simulated = hf.simulate((lasting * rates).reshape(-1, 4), 2.0, **dynamics, random_seed=rng)
    counts = simulated.counts.reshape(paths, 2, 4)
    brute = counts[(counts[..., :2] == seen).all(axis=(1, 2))][..., 2:].reshape(-1, 4)

    copies = 200
    cells = pd.MultiIndex.from_product(
        [range(copies), ["x", "y"], range(4)], names=["id", "line", "t"]
    )
    rows = cells.to_frame(index=False).assign(rate=np.tile(rates.ravel(), copies))
    past = rows[rows.t < 2].assign(y=np.tile(seen.ravel(), copies))
    model = continued(past, rows[rows.t >= 2], beta0=2.0, permanent_sd=sigma, **dynamics)
    ours = pm.draw(model["later"], 100, random_seed=1, mode="FAST_COMPILE").reshape(-1, 4)

    def moments(x):
        return np.column_stack([x, *(x[:, [i]] * x[:, i:] for i in range(4))])

    a, b = moments(ours), moments(brute)
    error = np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))
    assert (np.abs(a.mean(axis=0) - b.mean(axis=0)) < 3.5 * error).all()

    lines = [history(own) for _, own in past[past.id == 0].groupby("line")]
    factor, mass = oracles.on_grid(lines, "constant", 2.0, sigma, p=0.7)
    scaled = {t: (y, rate * factor) for t, (y, rate) in lines[0].items()}
    alpha, beta = oracles.walk(scaled, 3, "constant", 2.0, p=0.7)[3]
    expected = softmax(mass) @ (factor * alpha / beta)
    assert value(model["later_factor"])[1] == pytest.approx(expected, rel=1e-5)


def test_rows_of_one_period_share_their_risk_factor():
    later = pd.DataFrame({"id": np.repeat(range(4000), 2), "t": 5, "rate": 1.0})
    with pytest.warns(hf.FitWarning, match="new ids"):
        model = continued(later=later, beta0=0.5, variance="independent", repeats="shared")
    counts = pm.draw(model["later"], 5, random_seed=1, mode="FAST_COMPILE").reshape(-1, 2)
    assert np.cov(counts.T)[0, 1] == pytest.approx(1 / 0.5, rel=0.1)


@pytest.mark.slow
def test_lgpif_is_forecast_through_pymc_alone(lgpif):
    data = lgpif[lgpif.CoverageIM > 0]
    columns = [pd.get_dummies(data.EntityType), np.log(data.CoverageIM), data.lnDeductIM - 6]
    x, past = pd.concat(columns, axis=1).to_numpy(float), (data.Year < 2011).to_numpy()
    rows, new = data[past], data[~past]
    with pm.Model():
        rate = pm.math.exp(x @ pm.Normal("eta", 0, 3, shape=x.shape[1]))
        dynamics = {"beta0": pm.LogNormal("beta0", 0, 1.5), "p": pm.Uniform("p")}
        claims = hf.HarveyFernandes(
            "claims",
            rate[past],
            **dynamics,
            variance="constant",
            entity=rows.PolicyNum,
            time=rows.Year,
            observed=rows.FreqIM,
        )
        idata = pm.sample(500, chains=2, random_seed=1, progressbar=False)
        hf.conditional("later", claims, rate=rate[~past], entity=new.PolicyNum, time=new.Year)
        tree = pm.sample_posterior_predictive(
            idata, var_names=["later", "later_mean"], predictions=True, random_seed=1
        )
    for name in ("later", "later_mean"):
        mean = tree.predictions[name].mean(("chain", "draw")).to_numpy()
        rmse = np.sqrt(((mean - new.FreqIM) ** 2).mean())
        assert rmse == pytest.approx(0.41, abs=0.015)
