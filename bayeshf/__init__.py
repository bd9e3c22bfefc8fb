"""Bayesian experience rating and panel count forecasting.

The names in `__all__` are the public interface. They load on first use, so that importing the
package, and `bayeshf --help`, take no time.
"""

from importlib import import_module
from importlib.metadata import version as _version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayeshf import checks, datasets, plots
    from bayeshf.amounts.severity import Severity
    from bayeshf.app.studies import study
    from bayeshf.comparison import backtest, compare
    from bayeshf.data.files.reader import read_table
    from bayeshf.data.records.preparation import from_records
    from bayeshf.errors import DataError, FitWarning
    from bayeshf.fit import Fit
    from bayeshf.inference.priors import Prior
    from bayeshf.likelihood.distribution import HarveyFernandes
    from bayeshf.model import Model, load
    from bayeshf.process import moments, simulate

__all__ = [
    "DataError",
    "Fit",
    "FitWarning",
    "HarveyFernandes",
    "Model",
    "Prior",
    "Severity",
    "backtest",
    "checks",
    "compare",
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
    "DataError": "errors",
    "Fit": "fit",
    "FitWarning": "errors",
    "HarveyFernandes": "likelihood.distribution",
    "Model": "model",
    "Prior": "inference.priors",
    "Severity": "amounts.severity",
    "backtest": "comparison",
    "compare": "comparison",
    "from_records": "data.records.preparation",
    "load": "model",
    "moments": "process",
    "read_table": "data.files.reader",
    "simulate": "process",
    "study": "app.studies",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"bayeshf.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"bayeshf.{name}")
    raise AttributeError(f"module 'bayeshf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
