"""The likelihood with the permanent factor and with lines, against the hand values and a grid."""

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import bayeshf as hf
from bayeshf.inference.whitening import Reparameterisation

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
BY_HAND = {
    "independent": (-5.7954533, -17.5115558),
    "shared": (-6.3342558, -17.8001945),
    "constant": (-6.1040326, -17.5768800),
}
SECOND = pd.DataFrame({"t": [2, 3, 4], "y": [12, 7, 20], "rate": [4.0, 5.0, 6.0]})
BOTH = pd.concat([oracles.HAND.assign(line="a"), SECOND.assign(line="b")]).assign(id=1)
ROLES = {"entity": "id", "time": "t", "exposure": "rate"}


def loglik(rows, variance, beta0, sigma, **options):
    model = hf.Model("y ~ (1 | id)", rows, **ROLES, variance=variance, **options)
    return model.loglik([0.0], beta0, **oracles.FREE[variance], terms={"id_sd": sigma})


@pytest.mark.parametrize("variance", BY_HAND)
def test_the_hand_values(variance):
    one, two = BY_HAND[variance]
    assert loglik(BOTH[BOTH["line"] == "a"], variance, 1.5, 0.8) == pytest.approx(one, abs=1e-6)
    assert loglik(BOTH, variance, 1.5, 0.8, line="line") == pytest.approx(two, abs=1e-6)


def test_the_distribution_has_the_hand_value():
    keys = {"entity": BOTH["id"], "time": BOTH["t"], "line": BOTH["line"]}
    counts = hf.HarveyFernandes.dist(
        BOTH["rate"], 1.5, **keys, variance="constant", p=0.7, permanent_sd=0.8
    )
    found = pm.logp(counts, BOTH["y"].to_numpy()).eval(mode="FAST_COMPILE")
    assert found == pytest.approx([BY_HAND["constant"][1]], abs=1e-5)


@pytest.mark.parametrize("variance", oracles.FREE)
def test_without_any_spread_it_is_the_papers_model(variance):
    found = loglik(BOTH[BOTH["line"] == "a"], variance, 1.5, 0.0)
    assert found == pytest.approx(oracles.HAND_RESULTS[variance][0])


@given(
    st.sampled_from(list(oracles.FREE)),
    st.sampled_from([0.02, 1.0, 50.0, 3000.0]),
    st.floats(0.05, 1.5),
    st.floats(0.3, 30),
    st.integers(0, 99),
)
def test_sparse_and_large_counts_match_a_fine_grid(variance, size, sigma, beta0, seed):
    rng = np.random.default_rng(seed)
    rows = BOTH.assign(rate=size * BOTH["rate"])
    rows["y"] = rng.poisson(rows["rate"] * rng.lognormal(0, sigma) * rng.gamma(9, 1 / 9, len(rows)))
    rows.iloc[0, rows.columns.get_loc("y")] += 1  # a book without claims is refused
    lines = [
        {t: (y, rate) for t, y, rate in own[["t", "y", "rate"]].itertuples(index=False)}
        for _, own in rows.groupby("line")
    ]
    each = [beta0, 2 * beta0]
    mass = oracles.on_grid(lines, variance, each, sigma, **oracles.FREE[variance])[1]
    found = loglik(rows, variance, each, sigma, line="line")
    assert found == pytest.approx(logsumexp(mass), abs=1e-3)


@pytest.mark.parametrize("variance", ["independent", "bounded", "constant", "time-varying"])
def test_the_kernel_has_the_value_of_the_filter_and_its_own_gradient(variance):
    formula, terms = "y ~ kind + s(x, k=4) + (1 | id)", {"calendar": "random-walk"}
    model = oracles.model(
        oracles.covers(40), variance, formula, line="cover", dispersion="~ x", **terms
    )
    spec, rng = model.spec, np.random.default_rng(0)
    x = spec.gaussian.centre + rng.normal(0, 0.05, spec.parameters.size)
    posterior, step = spec.posterior, 1e-4 * np.eye(len(x))
    slopes = (posterior.many(x + step)[0] - posterior.many(x - step)[0]) / 2e-4
    np.testing.assert_allclose(posterior(x)[1], slopes, 0.005, 0.03)  # the error of the quadrature
    by_filter = spec.loglik(spec.draws(spec.parameters.constrain(x[None])))[0]
    by_prior = posterior.prior.of(list(spec.parameters.place))(x)[0]
    assert posterior(x)[0] - by_prior == pytest.approx(by_filter, abs=0.01)


def drifting_only(**options):
    """A book without a permanent factor, so that σ is uncertain and trades off against beta0."""
    counts = hf.simulate(np.ones((300, 5)), 0.7, variance="constant", p=0.6, random_seed=5).counts
    keys = pd.MultiIndex.from_product([range(300), range(5)], names=["id", "t"])
    rows = keys.to_frame(index=False).assign(y=counts.ravel())
    return hf.Model("y ~ (1 | id)", rows, entity="id", time="t", **options)


@pytest.mark.parametrize("priors", [{}, {"id_sd": hf.Prior("Uniform", lower=0, upper=2)}])
def test_the_ridge_has_the_jacobian_and_the_gradient_that_it_claims(priors):
    spec = drifting_only(priors=priors, calendar="random-walk").spec
    whitened, parameters = Reparameterisation(spec.posterior, spec.gaussian), spec.parameters

    def position(z):
        return parameters.unconstrain(whitened.values(z[None]))[0]

    def derivatives(function, z):
        steps = 1e-5 * np.eye(len(z))
        return np.array([(function(z + h) - function(z - h)) / 2e-5 for h in steps])

    for z in np.random.default_rng(0).normal(0, 1, (3, parameters.size)):
        value, gradient = whitened(z)
        log_jacobian = np.linalg.slogdet(derivatives(position, z))[1]
        # The whitening leaves out the part of its Jacobian that is the same everywhere.
        gap = value - spec.posterior(position(z))[0] - log_jacobian
        at_zero = whitened(0 * z)[0] - spec.posterior(position(0 * z))[0]
        assert gap == pytest.approx(
            at_zero - np.linalg.slogdet(derivatives(position, 0 * z))[1], abs=1e-5
        )
        assert gradient == pytest.approx(derivatives(lambda z: whitened(z)[0], z), abs=5e-3)


def test_nuts_mixes_well_where_the_factor_is_not_needed():
    """In the Gaussian's straight coordinates, such a book has an ESS of about 1,000."""
    fit = drifting_only().fit(random_seed=1, progressbar=False)
    assert fit.converged
    assert fit.summary()["ess_bulk"].min() > 2000


@pytest.mark.parametrize("seed", [1, *(pytest.param(s, marks=pytest.mark.slow) for s in (2, 3))])
@pytest.mark.slow
def test_pm_sample_converges_there_too(seed):
    model = drifting_only()
    tree = pm.sample(model=model.pymc_model, chains=4, random_seed=seed, quiet=True)
    plain, ours = model.from_idata(tree), model.fit(random_seed=seed, quiet=True)
    assert not tree["sample_stats/diverging"].any()
    assert plain.converged
    assert plain.summary()["ess_bulk"].min() > ours.summary()["ess_bulk"].min() / 2


def test_an_entity_far_from_the_first_guess_is_integrated_exactly():
    """With p near 1 and counts in thousands, two Newton steps leave the nodes far from the mode."""
    rows = pd.DataFrame(
        {"t": range(60), "y": np.random.default_rng(0).poisson(3000 * 1.1 ** np.sin(range(60)))}
    )
    history = {t: (y, np.exp(5.5)) for t, y in zip(rows["t"], rows["y"], strict=True)}
    exact = logsumexp(oracles.on_grid([history], "constant", 1.8, 1.4, p=0.9975)[1])
    model = hf.Model("y ~ 1 + (1 | id)", rows.assign(id="a"), entity="id", time="t")
    assert model.loglik([5.5], 1.8, 0.9975, terms={"id_sd": 1.4}) == pytest.approx(exact, abs=1e-3)
    assert model.spec.likelihood()(np.array([5.5, 1.8, 0.9975, 1.4]))[0] == pytest.approx(
        exact, abs=0.01
    )
    variable = hf.HarveyFernandes.dist(
        np.full(60, np.exp(5.5)), 1.8, variance="constant", p=0.9975, permanent_sd=1.4
    )
    assert pm.logp(variable, rows["y"].to_numpy()).eval(mode="FAST_COMPILE") == pytest.approx(
        [exact], abs=1e-3
    )
