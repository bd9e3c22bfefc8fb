"""`hf.study`: from a source and keywords to a definition, and on to its result."""

from collections.abc import Mapping
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

from bayeshf.errors import pass_on
from bayeshf.inference.counts import WALK
from bayeshf.studies.definition import Definition
from bayeshf.studies.result import Study
from bayeshf.studies.run import run
from bayeshf.studies.settings import IN_FORCE, SAMPLER
from bayeshf.studies.toml import read_settings


def study(source: Any, **settings: Any) -> Study:
    """Do what `bayeshf study` does, and return the result in place of writing it.

    Parameters
    ----------
    source : str, Path or DataFrame
        The path of a definition (`.toml`) or of a data file, or a table.
    **settings
        Any key of a definition or option of the command, such as `formula`, `entity`, `time`,
        `variance` or `method`. They override a definition's. `data`, `claims` and `renewals` may
        each be a path or a table, and `previous` a folder or a `Study`. `renewals="in-force"`
        prices the last period's rows for the next. The seed is `seed` or
        `random_seed`.

    Returns
    -------
    Study

    Examples
    --------
    >>> import bayeshf as hf
    >>> data = hf.datasets.simulated_portfolio(300)
    >>> roles = {"entity": "Policy", "time": "Year"}
    >>> result = hf.study(data, formula="Claims ~ 1", **roles, variance="shared", method="mle")
    >>> result.fit.model.variance
    'shared'
    """
    result = Study(run(define(source, settings), lambda _: nullcontext(), progressbar=False))
    pass_on(result.warnings)
    return result


def define(source: Any, overrides: Mapping[str, Any]) -> Definition:
    given = {
        key: value for key, value in overrides.items() if value is not None or key == "calendar"
    }
    for other, key in {"data": "file", "variance": "classes", "random_seed": "seed"}.items():
        if other in given:
            given[key] = given.pop(other)
    if given.get("calendar", WALK) is None:  # as for a `Model`
        given["calendar"] = "none"
    if "classes" in given:
        lists = [given["classes"]] if isinstance(given["classes"], str) else given["classes"]
        given["classes"] = [name.strip() for names in lists for name in names.split(",")]
    for key in {"file", "claims", "renewals"} & set(given):
        if isinstance(given[key], str | PathLike) and given[key] != IN_FORCE:
            given[key] = Path(given[key]).expanduser()
    if not isinstance(source, str | PathLike):
        return Definition({"file": source} | given)
    path = Path(source).expanduser()
    settings = read_settings(path) if path.suffix.lower() == ".toml" else {"file": path}
    if given.get("method", settings.get("method")) != settings.get("method"):
        settings = {key: value for key, value in settings.items() if key not in SAMPLER}
    return Definition(settings | given)
