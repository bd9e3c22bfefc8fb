"""Bayesian experience rating and panel count forecasting.

Claims are Poisson, with a rate from your rating factors and a risk factor for each policy that
drifts over time. The likelihood has a closed form, so PyMC samples it in seconds.

Fit the counts, and forecast next year's:

>>> import bayeshf as hf
>>> data = hf.datasets.simulated_portfolio(300)
>>> past, later = data[data.Year < 2011], data[data.Year == 2011]
>>> model = hf.Model("Claims ~ log(Coverage) + (1 | Policy)", past, entity="Policy", time="Year")
>>> fit = model.fit("laplace", random_seed=1)  # or pm.sample() on model.pymc_model
>>> fit.forecast(later).columns[2:5].tolist()
['prior_mean', 'factor', 'mean']

Price them, at 4,000 a claim or by a fitted `Severity`:

>>> premiums = fit.premiums(later, 4000, loading=0.1)

Where to go from here:

- `Model`, `Fit`: claim counts, their forecasts, premiums, totals and tariff.
- `Severity`: claim amounts. `from_records`: a model's rows from dated records and a listing.
- `study`: all of it in one call, with a report. `load` opens what was saved.
- `compare`, `backtest`, `checks`, `plots`: which model, and whether to believe it.
- `HarveyFernandes`: the distribution, for a PyMC model of your own. `conditional`: its forecasts.

The names in `__all__` are the public interface. They load on first use, so that importing the
package, and `bayeshf --help`, take no time.
"""

from importlib import import_module
from importlib.metadata import version as _version
from typing import TYPE_CHECKING, Any

from bayeshf.core.garbage import uncollected as _uncollected

if TYPE_CHECKING:
    from bayeshf import checks, datasets, plots
    from bayeshf.checks.comparison import Backtest, backtest, compare
    from bayeshf.core.simulation import Moments, Paths, moments, simulate
    from bayeshf.data.files.reader import read_table
    from bayeshf.errors import DataError, FitWarning
    from bayeshf.fit import Fit
    from bayeshf.likelihood.conditional import conditional
    from bayeshf.likelihood.distribution import HarveyFernandes
    from bayeshf.model import Model
    from bayeshf.pricing.tariff import Tariff
    from bayeshf.pricing.totals import Totals
    from bayeshf.severity.fit import SeverityFit
    from bayeshf.severity.records import from_records
    from bayeshf.severity.severity import Severity
    from bayeshf.studies.entry import study
    from bayeshf.studies.result import Study, load
    from bayeshf.terms.priors import Prior

__all__ = [
    "Backtest",
    "DataError",
    "Fit",
    "FitWarning",
    "HarveyFernandes",
    "Model",
    "Moments",
    "Paths",
    "Prior",
    "Severity",
    "SeverityFit",
    "Study",
    "Tariff",
    "Totals",
    "backtest",
    "checks",
    "compare",
    "conditional",
    "datasets",
    "from_records",
    "load",
    "moments",
    "plots",
    "read_table",
    "simulate",
    "study",
]
__version__ = _version("bayeshf")

_HOMES = {
    "Backtest": "checks.comparison",
    "DataError": "errors",
    "Fit": "fit",
    "FitWarning": "errors",
    "HarveyFernandes": "likelihood.distribution",
    "Model": "model",
    "Moments": "core.simulation",
    "Paths": "core.simulation",
    "Prior": "terms.priors",
    "Severity": "severity.severity",
    "SeverityFit": "severity.fit",
    "Study": "studies.result",
    "Tariff": "pricing.tariff",
    "Totals": "pricing.totals",
    "backtest": "checks.comparison",
    "compare": "checks.comparison",
    "conditional": "likelihood.conditional",
    "from_records": "severity.records",
    "load": "studies.result",
    "moments": "core.simulation",
    "read_table": "data.files.reader",
    "simulate": "core.simulation",
    "study": "studies.entry",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'bayeshf' has no attribute {name!r}")
    with _uncollected():
        module = import_module(f"bayeshf.{_HOMES.get(name, name)}")
    return globals().setdefault(name, getattr(module, name) if name in _HOMES else module)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
