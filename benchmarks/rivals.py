"""The other packages' forecasts of real years. They run in their own environment."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Figures, main, timed, tweedie_deviance


def mixed(path: str, linked: str, *terms: str) -> Figures:
    """GPBoost's negative binomial mixed model on the last year of rows with `id` and `Cover`.

    Each cover has its own coefficients. The score integrates over the latent mean.
    """
    import gpboost
    import statsmodels.api as sm
    from scipy.special import logsumexp
    from scipy.stats import nbinom

    data = pd.read_csv(path)
    past, y = (data["Year"] < data["Year"].max()).to_numpy(), data["Claims"].to_numpy(float)
    x = _standardised(data, terms, past).assign(one=1.0)
    x = np.hstack([x.mul(data["Cover"] == cover, axis=0) for cover in data["Cover"].unique()])
    x = np.column_stack([np.ones(len(x)), x])
    x = x[:, _independent(x[past])]
    offset = np.log(data["Exposure"].to_numpy())
    groups = data[["id"]].astype(str)
    if linked == "True":
        groups["own"] = groups["id"] + data["Cover"]
    family = sm.families.NegativeBinomial(alpha=1.0)
    glm = sm.GLM(y[past], x[past], family, offset=offset[past])
    start = glm.fit_regularized(alpha=0.1 / past.sum(), L1_wt=0).params  # it needs a good start
    model = gpboost.GPModel(
        group_data=groups[past], likelihood="negative_binomial", matrix_inversion_method="cholesky"
    )
    seconds = timed(lambda: model.fit(y[past], x[past], {"init_coef": start}, offset[past]))[1]
    latent = model.predict(
        group_data_pred=groups[~past],
        X_pred=x[~past],
        offset=offset[past],
        offset_pred=offset[~past],
        predict_response=False,
        predict_var=True,
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    mean = np.exp(latent["mu"][:, None] + np.sqrt(latent["var"])[:, None] * nodes)
    size = np.ravel(model.get_aux_pars())[0]
    terms_by_node = nbinom.logpmf(y[~past, None], size, size / (size + mean))
    log_score = logsumexp(terms_by_node, axis=1, b=weights / weights.sum()).sum()
    return {"log_score": log_score, "fit": seconds}


def _standardised(data: pd.DataFrame, terms: Any, past: Any) -> pd.DataFrame:
    table = data[list(terms)]
    numbers = table.select_dtypes("number")
    table = table.assign(**(numbers - numbers[past].mean()) / numbers[past].std().replace(0, 1))
    return pd.get_dummies(table, drop_first=True, dtype=float) if len(terms) else table


def _independent(x: Any) -> Any:
    """The columns that earlier ones do not span."""
    return np.abs(np.diag(np.linalg.qr(x, "r"))) > 1e-7


def tweedie(folder: str, year: str, *terms: str) -> Figures:
    """The deviance of glum's and LightGBM's Tweedie regressions, given each policy's history."""
    import lightgbm
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    rows, claims = (pd.read_csv(f"{folder}/{name}.csv") for name in ("rows", "claims"))
    cap = claims["Amount"][claims["Year"] < int(year)].quantile(0.95)
    rows["capped"] = np.bincount(claims["row"], claims["Amount"].clip(upper=cap), len(rows))
    yearly = rows.groupby(["id", "Year"])[["Claims", "capped", "Exposure"]].sum()
    last, earlier = yearly.groupby("id").shift(), yearly.groupby("id").cumsum() - yearly
    history = {
        "last_rate": np.log1p(last["Claims"] / last["Exposure"]),
        "earlier_rate": np.log1p(earlier["Claims"] / earlier["Exposure"]),
        "earlier_cost": np.log1p(earlier["capped"] / earlier["Exposure"]),
        "new": 1.0 * last["Claims"].isna(),
    }
    rows = rows.join(pd.DataFrame(history).fillna(0), on=["id", "Year"])
    past, later = rows["Year"] < int(year), rows["Year"] == int(year)
    x, exposure = _standardised(rows, [*terms, *history], past), rows["Exposure"]
    x, y = x.to_numpy(), (rows["Cost"] / exposure)[past]
    glm = GeneralizedLinearRegressor(family=TweedieDistribution(1.5), alpha=0.01, l1_ratio=0)
    options = {"objective": "tweedie", "learning_rate": 0.03, "num_leaves": 8, "verbose": -1}
    data = lightgbm.Dataset(x[past], y, weight=exposure[past])
    models = {
        "glum": glm.fit(x[past], y, sample_weight=exposure[past]),
        "LightGBM": lightgbm.train(options | {"min_data_in_leaf": 100}, data, 150),
    }
    return {
        name: tweedie_deviance(rows["Cost"][later], exposure[later] * model.predict(x[later]))
        for name, model in models.items()
    }


def lagged(path: str) -> Figures:
    """The log scores of glum and LightGBM on the last year of an LGPIF line.

    Both see last year's claims and the mean of all earlier ones. Their forecasts are negative
    binomial, with a size that suits predictions of rows that they were not fitted to.
    """
    import lightgbm
    from glum import GeneralizedLinearRegressor, NegativeBinomialDistribution
    from scipy.optimize import minimize_scalar
    from scipy.stats import nbinom

    data = pd.read_csv(path).sort_values(["id", "Year"], ignore_index=True)
    y, before = data["Claims"], data.groupby("id")["Claims"].shift()
    x = pd.get_dummies(data["EntityType"], drop_first=True, dtype=float)
    x["size"], x["new"] = data["size"], before.isna() * 1.0
    x["last"] = np.log1p(before.fillna(0))
    x["earlier"] = np.log1p(
        before.groupby(data["id"]).transform(lambda v: v.expanding().mean()).fillna(0)
    )
    if data["lnDeduct"].any():
        x["deductible"] = data["lnDeduct"]
    past, fold = data["Year"] < data["Year"].max(), pd.factorize(data["id"])[0] % 5

    def log_score(rows: Any, mean: Any, size: float) -> float:
        return nbinom.logpmf(y[rows], size, size / (size + mean[rows])).sum()

    def glm(rows: Any, size: float) -> Any:
        family = NegativeBinomialDistribution(1 / size)
        model = GeneralizedLinearRegressor(family=family, link="log", alpha=1e-4)
        return model.fit(x[rows], y[rows])

    def trees(rows: Any, _: float) -> Any:
        options = {"objective": "poisson", "learning_rate": 0.05, "num_leaves": 8, "verbose": -1}
        return lightgbm.train(options | {"num_threads": 1}, lightgbm.Dataset(x[rows], y[rows]), 200)

    figures = {}
    for name, fit in (("glum", glm), ("LightGBM", trees)):
        size, unseen = 1.0, np.zeros(len(y))
        for _ in range(2):
            for k in range(5):
                unseen[fold == k] = fit(past & (fold != k), size).predict(x[fold == k])
            best = minimize_scalar(
                lambda u, m=unseen: -log_score(past, m, np.exp(u)), bounds=(-4, 6)
            )
            size = np.exp(best.x)
        figures[name] = log_score(~past, fit(past, size).predict(x), size)
    return figures


if __name__ == "__main__":
    main(globals())
