"""Jobs of the other packages. They run in their own environment, without bayeshf."""

import time
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Case, Figures, finished, load, main, scores, smallest_ess


def bambi(folder: str, sampler: str, seed: str) -> Figures:
    """Poisson with a random intercept, on standardised covariates."""
    import bambi as bmb
    from scipy.special import logsumexp
    from scipy.stats import poisson

    case, train, test = load(folder, "lgpif")
    numeric = ["CoverageIM", "lnDeductIM"]
    centre, scale = train[numeric].mean(), train[numeric].std()
    train, test = (rows.assign(**((rows[numeric] - centre) / scale)) for rows in (train, test))
    model = bmb.Model(f"{case.formula} + (1|{case.entity})", train, family="poisson")
    started = time.perf_counter()
    idata = model.fit(
        chains=4, cores=2, inference_method=sampler, random_seed=int(seed), progressbar=False
    )
    seconds = idata.posterior.attrs.get("sampling_time", time.perf_counter() - started)
    figures = finished() | {"sampling": seconds}
    figures["ess"] = smallest_ess(idata, ["Intercept", "EntityType", *numeric, "1|PolicyNum_sigma"])
    predicted = model.predict(
        idata, data=test, inplace=False, sample_new_groups=True, random_seed=1
    )
    group = "predictions" if "predictions" in predicted.children else "posterior"
    mean = predicted[group]["mu"].values.reshape(-1, len(test))
    terms = logsumexp(poisson.logpmf(test[case.claims].to_numpy(), mean), axis=0, b=1 / len(mean))
    return figures | scores(test[case.claims], mean.mean(axis=0), terms)


def _regression(case: Case, train: pd.DataFrame, method: str) -> Any:
    import statsmodels.formula.api as smf

    exposure = train[case.exposure] if case.exposure else None
    model = smf.negativebinomial(case.formula, train, exposure=exposure)
    return model.fit(method=method, maxiter=1000, disp=False)


def statsmodels(folder: str, name: str, method: str) -> Figures:
    """Negative binomial regression, from the table in memory to estimates with standard errors."""
    import statsmodels.formula.api  # noqa: F401 (so that the import is not timed)
    from scipy.stats import nbinom

    case, train, test = load(folder, name)
    started = time.perf_counter()
    fit = _regression(case, train, method)
    figures = finished() | {"fit": time.perf_counter() - started, "loglik": fit.llf}
    mean = fit.predict(test, exposure=test[case.exposure].to_numpy() if case.exposure else None)
    size = 1 / fit.params["alpha"]
    terms = nbinom.logpmf(test[case.claims], size, size / (size + mean))
    return figures | scores(test[case.claims], mean, terms)


def credibility(folder: str) -> Figures:
    """insurance-credibility's dynamic model, given the NB regression's rates as its exposures."""
    import statsmodels.formula.api  # noqa: F401
    from insurance_credibility import ClaimsHistory, DynamicPoissonGammaModel

    case, train, test = load(folder, "lgpif")
    started = time.perf_counter()
    glm = _regression(case, train, "bfgs")
    histories = {
        id_: ClaimsHistory(
            str(id_),
            list(range(1, len(rows) + 1)),
            rows[case.claims].tolist(),
            exposures=rows["rate"].tolist(),
        )
        for id_, rows in train.assign(rate=glm.predict(train)).groupby(case.entity)
    }
    model = DynamicPoissonGammaModel().fit(list(histories.values()))
    figures = finished() | {"fit": time.perf_counter() - started}
    factor = [model.predict(histories[i]) if i in histories else 1.0 for i in test[case.entity]]
    return figures | scores(test[case.claims], glm.predict(test) * np.array(factor))


if __name__ == "__main__":
    main(globals())
