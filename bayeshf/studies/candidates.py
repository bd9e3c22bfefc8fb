"""The models that a study fits: its classes, with the permanent factor, and in size bands."""

from dataclasses import replace

from bayeshf.core.classes import variance_class
from bayeshf.data import size_limits
from bayeshf.data.book import Partitions
from bayeshf.data.columns import fold
from bayeshf.data.formula.design import Design
from bayeshf.data.formula.parser import with_permanent_factor
from bayeshf.data.panel.lines import BAND
from bayeshf.data.panel.rows import Panel
from bayeshf.errors import DataError, collected, warn
from bayeshf.fit import Fit
from bayeshf.inference.counts import WALK, CountSpecification
from bayeshf.model import Model, model_of
from bayeshf.severity.fit import SeverityFit
from bayeshf.studies.claims import EVER
from bayeshf.studies.definition import Definition
from bayeshf.studies.inputs import StudyData
from bayeshf.studies.scoring import FEWEST_ENTITIES
from bayeshf.studies.settings import SIX_CLASSES
from bayeshf.terms.base import DYNAMICS
from bayeshf.terms.parameters import variable_name

PERMANENT = "permanent"
"""The name of the constant class with the permanent factor, beside those without."""
NOISE = "noise"
"""The name of the constant class with noise."""
FEWEST_FOR_BANDS, FEWEST_PERIODS_FOR_NOISE = 500, 12


def names(definition: Definition, inputs: StudyData) -> tuple[str, ...]:
    """The classes to fit, by name. A choice among several adds the permanent factor and noise."""
    classes = definition.classes
    choosing = classes == SIX_CLASSES or (len(classes) > 1 and "constant" in classes)
    wanted = (
        definition.bayesian and choosing if definition.permanent is None else definition.permanent
    )
    found = [*classes, PERMANENT] if wanted and _could_add_factor(inputs) else [*classes]
    long = len(inputs.summary.periods) >= FEWEST_PERIODS_FOR_NOISE
    if definition.noise is None and len(classes) > 1 and long and definition.method != "two-step":
        found.append(NOISE)
    return tuple(found)


def _could_add_factor(inputs: StudyData) -> bool:
    train = inputs.train
    repeated = len(train.ids) > 1 and bool((train.histories.span > 1).any())
    return repeated and not train.schema.design.permanent


def _gains_factor(name: str, definition: Definition, inputs: StudyData) -> bool:
    """Whether a class gets the permanent factor, which the formula lacks.

    With size bands the class that prices needs it. Otherwise a few policies with many small claims
    would set the relativity of their whole segment.
    """
    if name == PERMANENT:
        return True
    needed = definition.permanent is not False and has_bands(definition, inputs)
    compared = PERMANENT in names(definition, inputs) and name != NOISE
    return needed and not compared and _could_add_factor(inputs)


def models(
    definition: Definition, inputs: StudyData, panel: Panel, wanted: tuple[str, ...]
) -> dict[str, Model]:
    """A model for each `wanted` class, on one panel, with the priors of its own parameters."""
    used: set[str] = set()
    found: dict[str, Model] = {}
    summary, sigma = None, f"{variable_name(str(definition.entity))}_sd"
    for name in wanted:
        variance, rows = variance_class("constant" if name in (PERMANENT, NOISE) else name), panel
        if _gains_factor(name, definition, inputs):
            formula = with_permanent_factor(definition.formula, str(definition.entity))
            design = replace(panel.schema.design, formula=formula)
            rows = replace(panel, schema=replace(panel.schema, design=design))
        noise = name == NOISE or (bool(definition.noise) and name != "independent")
        own = {*variance.free, NOISE} if noise else set(variance.free)
        if variance.by_step:
            own.add("q_sd")
        if rows.schema.design.permanent:
            own.add(sigma)
        priors = {
            k: p
            for k, p in definition.priors.items()
            if k not in (*DYNAMICS, sigma, NOISE) or k in own
        }
        spec = CountSpecification(
            Partitions(rows), variance, priors, _calendar(definition, inputs), summary, noise
        )
        found[name], summary = model_of(spec), spec.summary
        used |= set(priors)
    for name in set(definition.priors) - used:
        warn("unused-prior", f"None of the classes estimates {name}, so its prior has no effect.")
    return found


def _calendar(definition: Definition, inputs: StudyData) -> str | None:
    enough = len(inputs.summary.periods) >= 2 and inputs.summary.entities >= FEWEST_ENTITIES
    possible = len(inputs.panel.steps) <= size_limits.STEPS
    by_default = definition.calendar is None and definition.bayesian and enough and possible
    return WALK if by_default or definition.calendar == WALK else None


def has_bands(definition: Definition, inputs: StudyData) -> bool:
    """Whether the study has size bands.

    By default it does with enough claims to tell them apart. Bands that are asked for and cannot be
    had are refused.
    """
    if definition.bands is False:
        return False
    used = [*inputs.panel.schema.design.columns, *map(str, inputs.request.roles)]
    used += Design(str(definition.severity_formula)).columns if definition.amounts else []
    needs = {
        "a `severity_formula`": bool(definition.amounts),
        "the method nuts or laplace": definition.bayesian,
        "policies with two periods or more": inputs.summary.repeated,
        f"the name {BAND!r}, so rename that column": fold(BAND) not in map(fold, used),
    }
    lacking = [what for what, met in needs.items() if not met]
    if definition.bands and lacking:
        raise DataError(f"Size bands need {lacking[0]}. Or leave out `bands`.")
    enough = (
        inputs.summary.claims >= FEWEST_FOR_BANDS and inputs.summary.entities >= FEWEST_ENTITIES
    )
    return not lacking and (bool(definition.bands) or enough)


def in_bands(
    definition: Definition, inputs: StudyData, fit: Fit, severity: SeverityFit, before: int = EVER
) -> Model:
    """The model of the claims before a step, with size bands as lines that share one factor.

    The rate of the `fit` is its offset, and each band has only an intercept.
    """
    assert inputs.claims is not None
    count = inputs.request.roles.claims
    formula = with_permanent_factor(f"`{count}` ~ 1", str(definition.entity))
    request = replace(inputs.request, formula=formula, dispersion=None)
    with collected():  # the rows have given these warnings
        panel = inputs.claims.in_bands(request, fit.forecaster, severity, before)
    sigma = f"{variable_name(str(definition.entity))}_sd"
    priors = {name: prior for name, prior in definition.priors.items() if name in ("p", sigma)}
    return model_of(
        CountSpecification(
            Partitions(panel), variance_class("constant"), priors, None, noise=fit.spec.noise
        )
    )
