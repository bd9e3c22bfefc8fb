"""The model once more, one number at a time with SciPy, and small panels to try things on."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import bayeshf as hf
from bayeshf.errors import collected

FREE = {
    "independent": {},
    "shared": {},
    "increasing": {"q": 0.8},
    "decreasing": {"p": 0.7},
    "bounded": {"p": 0.7, "q": 0.8},
    "constant": {"p": 0.7},
}
HAND = pd.DataFrame({"t": [1, 2, 4, 5], "y": [0, 3, 1, 0], "rate": [0.7, 1.2, 0.5, 1.0]})
HAND_RESULTS = {  # log-likelihood, and the one-step mean of period 5, with beta0 = 1.5
    "independent": (-5.2847904825, 1.0000000000),
    "shared": (-5.9919417401, 1.4102564103),
    "increasing": (-6.0112081240, 1.5402606081),
    "decreasing": (-5.6751542912, 1.2049564103),
    "bounded": (-5.6874531339, 1.2752606749),
    "constant": (-5.6970085718, 1.2839474603),
}
REPEATS = pd.DataFrame(
    {"t": [1, 1, 2, 4, 4], "y": [0, 2, 1, 3, 0], "rate": [0.7, 0.4, 1.2, 0.5, 1.0]}
)
REPEATS_LOGLIK = {"shared": -10.4590651161, "constant": -10.7484272574}
FULL = "y ~ kind + s(x, k=5) + (1 | area) + offset(log(tariff))"
TERMS = {"calendar": "random-walk", "dispersion": "~ size", "repeats": "shared"}
FORMULA = "y ~ kind + x"
COLUMNS = {"entity": "id", "time": "year", "exposure": "years"}


def nb(size, mean):
    return stats.nbinom(size, size / (size + mean))


def walk(history, until, variance, beta0, p=1.0, q=1.0):
    """(α, β) entering each period up to `until`. `history` maps a period to (count, rate)."""
    alpha = beta = beta0
    states = {}
    for t in range(min(history, default=until), until + 1):
        states[t] = alpha, beta
        count, rate = history.get(t, (0, 0))
        alpha, beta = alpha + count, beta + rate
        if variance == "independent":
            alpha = beta = beta0
            continue
        discount = q.get(t, np.nan) if isinstance(q, dict) else q
        if variance == "constant":
            discount = beta0 / (p**2 * beta0 + (1 - p**2) * beta)
        alpha, beta = discount * (p * alpha + (1 - p) * beta), discount * beta
    return states


def history_loglik(history, variance, beta0, **dynamics):
    states = walk(history, max(history), variance, beta0, **dynamics)
    size, beta = np.array([states[t] for t in history]).T
    count, rate = np.array(list(history.values())).T
    return stats.nbinom.logpmf(count, size, beta / (beta + rate)).sum()


def rates(data, eta):
    """λ under `FORMULA`."""
    kind = data["kind"].map({"a": 0.0, "b": eta[1], "c": eta[2]}).astype(float)
    return data["years"] * np.exp(eta[0] + kind + eta[3] * data["x"])


def histories(data, eta):
    rows = data.assign(rate=rates(data, np.asarray(eta))).groupby("id")
    return {
        id_: dict(zip(part["year"], zip(part["y"], part["rate"], strict=True), strict=True))
        for id_, part in rows
    }


def entity_logliks(data, eta, variance, beta0, **dynamics):
    return np.array(
        [history_loglik(h, variance, beta0, **dynamics) for h in histories(data, eta).values()]
    )


def panel(entities=60, periods=6, seed=0, level=-0.3, missing=0.15):
    """Unbalanced, with gaps, exposure and shuffled rows, from the constant class."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "id": np.repeat([f"P{i:03}" for i in range(entities)], periods),
            "year": np.tile(2001 + np.arange(periods), entities),
            "kind": np.repeat(np.resize(["a", "b", "c"], entities), periods),
            "x": rng.normal(size=entities * periods).round(3),
            "years": rng.choice([0.25, 0.5, 1.0], entities * periods, p=[0.1, 0.2, 0.7]),
        }
    )
    present = rng.random(len(data)) >= missing
    rate = (rates(data, [level, 0.4, -0.3, 0.3]) * present).to_numpy().reshape(entities, periods)
    data["y"] = hf.simulate(rate, 1.2, variance="constant", p=0.8, random_seed=rng).counts.ravel()
    return data[present].sample(frac=1, random_state=seed)


def rich(entities=80, periods=5, seed=0):
    """A `panel` with a column for every kind of term, and several rows in some periods."""
    data, rng = panel(entities, periods, seed, level=0.5), np.random.default_rng([seed, 1])
    data = pd.concat([data, data.sample(frac=0.3, random_state=seed)], ignore_index=True)
    number, rows = data["id"].str[1:].astype(int), len(data)
    data = data.assign(
        area="A" + (number % 7).astype(str),
        size=np.sin(number) + rng.normal(0, 0.1, rows),
        tariff=rng.uniform(0.7, 1.4, rows),
        x=data["x"] + rng.normal(0, 0.1, rows),
    )
    shocks = 0.25 * np.cos(2.0 * data["year"]) + 0.3 * np.cos(number % 7)
    return data.assign(y=rng.binomial(data["y"], 0.55 * np.exp(shocks)))


def full_model(data, variance="constant", **options):
    return model(data, variance, FULL, **TERMS | options)


def quietly(function, *arguments, **options):
    with collected():
        return function(*arguments, **options)


def model(data, variance="constant", formula=FORMULA, **options):
    return hf.Model(formula, data, variance=variance, **COLUMNS | options)


def quiet_fit(data, variance="constant", method="mle", formula=FORMULA, **options):
    """A fit whose warnings are only in `fit.warnings`."""
    with collected():
        return model(data, variance, formula).fit(
            method, random_seed=1, progressbar=False, **options
        )


def with_draws(of, **values):
    """A fit that has exactly these draws."""
    values = {name: np.asarray(value, float)[None] for name, value in values.items()}
    with collected():
        return of.from_idata(
            xr.DataTree.from_dict({"posterior": of.spec.parameters.dataset(values)})
        )


GRID = np.linspace(-9, 9, 6001)


def on_grid(lines, variance, beta0, sigma, **dynamics):
    """U on a fine grid, and its log mass jointly with the counts of an entity's `lines`."""
    factor = np.exp(sigma * GRID - sigma**2 / 2)
    mass = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])
    for history, start in zip(lines, np.broadcast_to(beta0, len(lines)), strict=True):
        scaled = {t: (count, rate * factor) for t, (count, rate) in history.items()}
        states = walk(scaled, max(history), variance, start, **dynamics)
        for t, (count, rate) in scaled.items():
            mass = mass + nb(states[t][0], rate * states[t][0] / states[t][1]).logpmf(count)
    return factor, mass


def covers(entities=150, periods=5, seed=0, sigma=0.6):
    """Three lines with a permanent factor. Not every entity has each, and `true` is λ U Θ."""
    rng, lines = np.random.default_rng(seed), {"fire": -0.8, "glass": 0.4, "theft": -0.2}
    keys = [[f"P{i:03}" for i in range(entities)], lines, 2001 + np.arange(periods)]
    data = pd.MultiIndex.from_product(keys, names=["id", "cover", "year"]).to_frame(index=False)
    entity = data.index // (len(lines) * periods)
    data = data.assign(
        x=rng.normal(size=entities).round(3)[entity],
        kind=np.resize(["a", "b"], entities)[entity],
        years=rng.choice([0.5, 1.0], len(data), p=[0.2, 0.8]),
        lasting=rng.lognormal(-(sigma**2) / 2, sigma, entities)[entity],
    )
    linear = data["cover"].map(lines) + 0.3 * data["x"] + 0.4 * (data["kind"] == "b")
    rate = (data["years"] * data["lasting"] * np.exp(linear)).to_numpy().reshape(-1, periods)
    paths = hf.simulate(rate, 4.0, variance="constant", p=0.6, random_seed=rng)
    data = data.assign(y=paths.counts.ravel(), true=(rate * paths.theta).ravel())
    held = (data["cover"] != "theft") | (entity % 3 > 0)
    return data[held & (rng.random(len(data)) > 0.05)].sample(frac=1, random_state=seed)


def drawn(ax):
    """Every y of the lines and points of a plot."""
    return np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines])
