"""The severity: the model of claim amounts."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.core.arrays import Array
from bayeshf.core.sharing import methods_keeping_filters
from bayeshf.data.columns import as_table, column_names, find
from bayeshf.data.formula.design import Design
from bayeshf.data.records.ledger import netted
from bayeshf.errors import Note, about, pass_on
from bayeshf.inference import methods
from bayeshf.results import netcdf, summaries
from bayeshf.results.trees import adopted, as_tree
from bayeshf.severity import development, diagnostics
from bayeshf.severity.fit import SeverityFit
from bayeshf.severity.listing import ASSUMED_LIMIT, Listing, check_amount
from bayeshf.severity.regressions import SizeRegression
from bayeshf.severity.specification import AmountSpecification, log_scales
from bayeshf.severity.tails import too_heavy
from bayeshf.terms.priors import GivenPrior, as_priors

if TYPE_CHECKING:
    import pymc as pm

_FEW_LARGE = 10


@methods_keeping_filters
class Severity:
    """The model of claim amounts: a scale for each row, times a relative size.

    ::

        amount = scale(x) · R,    paid = min(amount, limit)

    The scale is a gamma regression with a log link, of R up to a threshold. Below the threshold, R
    has the law of the claims themselves, with those at their limit taken as censored. Beyond it, R
    is generalised Pareto. Four size bands cut R at its 50th and 80th percentiles and the threshold,
    and their shares and the tail's scale follow the formula's columns where the claims show that
    they do.

    Parameters
    ----------
    formula : str
        `"amount ~ covariates"`, with all that the formula of a `Model` may hold.
    claims : DataFrame
        One row for each claim, or with `count` for each total of claims.
    limit : float or str, optional
        The most that a claim can cost: a number, or a column here and in the rows to price.
        Without one, claims are cut at ten times the largest, and every result says so.
    threshold : float or dict, optional
        Where the tail starts, for a row of typical scale; with `line`, also by line. By default it
        leaves 5% of the claims above it and under their limits.
    nonpositive : {"refuse", "drop"}
        What to do with amounts of 0 or less. Dropped ones are counted in a warning.
    priors : dict, optional
        A `Prior` for each name: `"shape"`, `"tail_share"`, `"tail_scale"`, `"tail_shape"`, and
        those of the regression as for a `Model`.
    entity : str, optional
        The column of policy ids. Each of a policy's n claims then weighs 1 / (1 + (n − 1) ρ),
        where ρ is how alike they are found to be, so that no one policy dictates the regressions.
    count : str, optional
        The column with the number of claims that each amount is the total of.
    line : str or list of str, optional
        The columns that name the line of cover. Each line has its own coefficients, law and tail.
    time : str, optional
        The column of periods. A trend in it is neither clipped nor flagged, and moves all sizes
        alike.
    claim : str, optional
        The column of claim numbers, if the rows are payments. Those of one claim are netted.
    developed : dict, optional
        By period of `time`, the share of their final amount that its claims show so far. Amounts
        are divided by it, and then cut at their limit.

    References
    ----------
    Kaplan and Meier (1958), Nonparametric estimation from incomplete observations, *JASA* 53.
    Pickands (1975), Statistical inference using extreme order statistics, *Annals of Statistics* 3.

    Examples
    --------
    >>> policies, claims = hf.datasets.simulated_records(300)
    >>> model = hf.Severity("Amount ~ EntityType", claims, limit="Limit", entity="Policy")
    >>> model.fit("laplace", random_seed=1).costs(policies).columns[:3].tolist()
    ['ordinary', 'large_loading', 'severity']
    """

    def __init__(
        self,
        formula: str,
        claims: pd.DataFrame,
        *,
        limit: str | float | None = None,
        threshold: float | Mapping[str, float] | None = None,
        nonpositive: str = "refuse",
        priors: Mapping[str, GivenPrior] | None = None,
        entity: str | None = None,
        count: str | None = None,
        line: str | Sequence[str] | None = None,
        time: str | None = None,
        claim: str | None = None,
        developed: Mapping[Any, float] | None = None,
    ) -> None:
        draft = Design(formula, line_columns=column_names(line, "line"))
        if claim is not None:
            claims = as_table(claims)
            periods = None if time is None else find(claims, time, "the time")
            claims = netted(
                claims,
                claim=claim,
                entity=entity,
                line=draft.line_columns,
                periods=periods,
                amount=draft.parsed.response,
                alike=[*draft.given_columns, *([limit] if isinstance(limit, str) else [])],
            )
        listing = Listing.learn(
            draft,
            claims,
            limit=limit,
            nonpositive=nonpositive,
            entity=entity,
            count=count,
            time=time,
            developed=development.checked(developed),
        )
        self._thresholds = _thresholds(listing.design, threshold)
        listing.check_threshold(self._thresholds)
        self._start = AmountSpecification.uncapped(listing, as_priors(priors))
        self._start.try_priors()

    @cached_property
    def _spec(self) -> AmountSpecification:
        return self._start.settled(self._thresholds)

    def __repr__(self) -> str:
        listing, sizes = self._spec.listing, self._spec.sizes
        dropped = f", and {listing.dropped:,} left out" if listing.dropped else ""
        above = "their line's threshold" if listing.design.lines else f"{sizes.thresholds[0]:,.6g}"
        return (
            f"<Severity {self.formula!r}: {len(listing.amount):,} claims, "
            f"{(sizes.large == 1).sum():,} of them above {above}{dropped}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"_spec": self._spec}

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._spec.listing.design.formula

    @property
    def threshold(self) -> Any:
        """Where the tail starts for a row of typical scale: a number, or a Series by line."""
        labels, values = self._spec.listing.design.line_labels, self._spec.sizes.thresholds
        return pd.Series(values, labels, name="threshold") if labels else float(values[0])

    @cached_property
    def pymc_model(self) -> "pm.Model":
        """An ordinary PyMC model, whose one observed variable has each claim's amount."""
        from bayeshf.inference.pymc_model import build

        return build(self._spec)

    def fit(self, method: str = "nuts", **kwargs: Any) -> "SeverityFit[Severity]":
        """Draw from the posterior.

        Parameters
        ----------
        method : {"nuts", "laplace"}
            The estimator.
        **kwargs
            Its options, as for `Model.fit`.

        Returns
        -------
        SeverityFit

        Examples
        --------
        >>> hf.Severity("Amount ~ 1", claims, limit="Limit").fit("laplace", random_seed=1).converged
        True
        """
        methods.check_method(method, ("nuts", "laplace"))
        return self.from_idata(methods.draw(self._spec, method, kwargs))

    def from_idata(self, idata: xr.DataTree) -> "SeverityFit[Severity]":
        """A fit from draws of `pymc_model`.

        Parameters
        ----------
        idata : DataTree
            What `pm.sample()` has returned. Draws of another model are refused.

        Returns
        -------
        SeverityFit

        Examples
        --------
        >>> severity.model.from_idata(severity.idata).summary().equals(severity.summary())
        True
        """
        spec, idata = self._spec, as_tree(idata)
        tree, passed_over = adopted(spec, idata)
        spec.parameters.check(tree["posterior"])
        tree["constant_data"] = spec.checksums()
        notes = [
            *passed_over,
            *summaries.failures(tree, spec.parameters),
            *_assumptions(spec),
            *diagnostics.weaknesses(spec),
        ]
        fit = SeverityFit(self, spec, tree, notes)
        fit.warnings += too_heavy(fit.cost_model)
        pass_on(fit.warnings)
        return fit


def _thresholds(design: Design, given: Any) -> Array:
    """Each line's threshold as the user gave it, or NaN for the default."""
    found = np.full(design.line_count, np.nan)
    if isinstance(given, Mapping | pd.Series):
        for line, value in given.items():
            check_amount("threshold", value)
            found[design.line_number(line)] = value
    elif given is not None:
        check_amount("threshold", given)
        found[:] = given
    return found


def _assumptions(spec: AmountSpecification) -> Iterator[Note]:
    listing, sizes = spec.listing, spec.sizes
    if listing.limit is None:
        yield assumed_limit(listing)
    names = [f" of {label}" for label in listing.design.line_labels] or [""]
    counts = np.bincount(listing.line, sizes.size > sizes.thresholds[listing.line])
    for name, large, threshold in zip(names, counts, sizes.thresholds, strict=True):
        if large < _FEW_LARGE:
            yield Note.of(
                "few-large-claims",
                f"Only {large:.0f} claims{name} are above the threshold of {threshold:,.6g}, "
                "so the large-loss loading rests mostly on the tail's priors.",
            )


def assumed_limit(listing: Listing) -> Note:
    return Note.of(
        "assumed-limit",
        f"No `limit` was given, so a claim is assumed to cost at most "
        f"{ASSUMED_LIMIT * listing.amount.max():,.0f}, {ASSUMED_LIMIT} times the largest. The "
        "large-loss loading, VaR and TVaR depend on that.",
    )


def check_rows(model: Severity, rows: pd.DataFrame, clip: bool) -> None:
    """Refuse rows that the model will not be able to price, before it is fitted."""
    listing = model._start.listing
    listing.design.encode(rows, listing.ranges() if clip else None)
    listing.limits_of(rows)


def restore(stored: netcdf.Contents, version: int) -> SeverityFit[Severity]:
    """The severity that a file holds. One of an earlier format is completed.

    Format 2 has one threshold and no scales, which then follow from its draws. Formats up to 4 lack
    the regressions of the bands and the tail, which are then fitted.
    """
    settings, arrays = stored.settings, {name: v for name, (_, v) in stored.arrays.items()}
    if version == 2:
        settings = (
            settings | netcdf.NO_LINES | {"time": None, "thresholds": [settings["threshold"]]}
        )
        arrays["weight"] = np.ones(len(arrays["amount"]))
    design = netcdf.stored_design(settings)
    listing = Listing(
        design,
        netcdf.stored_covariates(design, stored),
        amount=arrays["amount"],
        limits=arrays["limits"],
        weight=arrays["weight"],
        **{name: settings[name] for name in ("limit", "time", "dropped")},
        developed=settings.get("developed", {}),
        correlation=settings.get("correlation"),
    )
    priors, thresholds = netcdf.stored_priors(settings), np.array(settings["thresholds"])
    log_scale = arrays.get("log_scale", listing.covariates.offset)
    anchor = None if settings.get("anchor") is None else np.array(settings["anchor"])
    spec = AmountSpecification(listing, priors, log_scale, thresholds, anchor)
    with about("it is damaged"):
        spec.parameters.check(stored.tree["posterior"])
    if version == 2:
        draws = spec.draws(spec.parameters.pool(stored.tree["posterior"]))
        spec = AmountSpecification(listing, priors, log_scales(listing, draws), thresholds)
    model = Severity.__new__(Severity)
    model._spec = spec
    regressions = _stored_regressions(arrays, design.line_count) if version >= 5 else []
    return SeverityFit(model, spec, stored.tree, netcdf.stored_notes(settings), regressions)


def _stored_regressions(arrays: Mapping[str, Array], lines: int) -> list[SizeRegression]:
    stored = [
        [arrays[f"{name}_{line}"] for name in SizeRegression._fields] for line in range(lines)
    ]
    if not all(np.isfinite(values).all() for of_line in stored for values in of_line):
        raise ValueError("some of its values are not finite")
    return [SizeRegression(*of_line) for of_line in stored]
