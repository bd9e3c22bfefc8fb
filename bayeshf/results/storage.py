"""A fit of counts as the contents of a file, and back, from every format."""

import ast
import re
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.core.classes import variance_class
from bayeshf.core.quadrature import NODES
from bayeshf.data.book import Partitions
from bayeshf.data.formula.calendar import Calendar
from bayeshf.data.formula.design import Design
from bayeshf.data.panel.periods import TimeAxis
from bayeshf.data.panel.rows import Panel, Roles, Schema
from bayeshf.errors import Note, about, collected
from bayeshf.inference.counts import CountSpecification
from bayeshf.results import netcdf
from bayeshf.results.forecaster import Forecaster
from bayeshf.results.netcdf import Contents
from bayeshf.terms.draws import Draws

_BY_ROW = ("entity", "step", "count", "exposure", "added")


def contents(
    spec: CountSpecification, tree: xr.DataTree, notes: list[Note], history: Panel, draws: Draws
) -> Contents:
    """What a file holds of a fit that has seen the `history`, and whose `draws` are up to date."""
    walk = spec.terms.walk
    later = (
        {name: draws.values[name] for name in walk.blocks} if walk and history.added.any() else {}
    )
    schema = history.schema
    arrays, settings = netcdf.regression_parts(schema.design, history.covariates, spec.given)
    arrays |= {name: ("row", getattr(history, name)) for name in _BY_ROW}
    arrays |= {f"later_{name}": (("sample", f"{name}_all"), v) for name, v in later.items()}
    settings |= {
        "kind": "counts",
        "roles": schema.roles._asdict(),
        "frequency": schema.time_axis.frequency,
        "period": schema.time_axis.period,
        "zone": schema.time_axis.zone,
        "order": schema.time_axis.order,
        "written": schema.time_axis.written,
        "shared": schema.shared,
        "traits_by_row": schema.dispersion_by_row,
        "band_edges": schema.band_edges,
        "nodes": spec.terms.risk.nodes,
        "reported": list(schema.reported.items()),
        "variance": spec.variance.name,
        "calendar": spec.calendar,
        "noise": spec.noise,
        "ids": history.ids.tolist(),
        **netcdf.note_parts(notes),
    }
    return Contents(tree, arrays, settings)


def restore(stored: Contents, version: int) -> tuple[CountSpecification, list[Note], Forecaster]:
    """The specification, the notes and the forecaster of a file in any format."""
    stored = _from_format_1(stored) if version == 1 else stored
    stored = _from_format_2(stored) if version <= 2 else stored
    settings, design = stored.settings, netcdf.stored_design(stored.settings)
    notes = netcdf.stored_notes(settings) + (_migrate_state(design, stored) if version == 1 else [])
    time_axis = TimeAxis(*map(settings.get, ("frequency", "period", "zone", "order", "written")))
    roles, reported = Roles(**settings["roles"]), dict(settings["reported"])
    arrays = {name: values for name, (_, values) in stored.arrays.items()}
    fitted = arrays["step"][~arrays["added"].astype(bool)]
    design = replace(design, calendar=Calendar.of(roles.time, time_axis, fitted))
    covariates, rows = netcdf.stored_covariates(design, stored), len(arrays["step"])
    history = Panel(
        schema=Schema(
            roles,
            time_axis,
            design,
            settings["shared"],
            reported,
            False,
            settings["traits_by_row"],
            settings.get("band_edges"),
        ),
        ids=pd.Index(settings["ids"]),
        covariates=covariates,
        line=covariates.line[covariates.pattern],
        position=np.arange(rows),
        source=pd.RangeIndex(rows),
        **{name: arrays[name] for name in _BY_ROW},
    )
    panel = history.select(~history.added) if history.added.any() else history
    variance, priors = variance_class(settings["variance"]), netcdf.stored_priors(settings)
    with collected():  # these were given when the model was made
        spec = CountSpecification(
            Partitions(panel),
            variance,
            priors,
            settings["calendar"],
            noise=settings.get("noise", False),
        )
    spec.terms = spec.terms.with_risk(nodes=settings["nodes"])
    later = {
        name.removeprefix("later_"): v for name, v in arrays.items() if name.startswith("later_")
    }
    with about("it is damaged"):
        spec.parameters_of(stored.tree).check(stored.tree["posterior"])
        spec.check_origin(stored.tree)
    if not all(np.isfinite(values).all() for values in arrays.values()):
        raise ValueError("some of its values are not finite")
    return spec, notes, Forecaster.of(spec, stored.tree).updated(history, later)


def _from_format_2(stored: Contents) -> Contents:
    """Complete format 2, which has no permanent factor and no lines.

    It also weighs rows equally in the dispersion.
    """
    new = netcdf.NO_LINES | {"traits_by_row": True, "nodes": NODES[0]}
    return stored._replace(settings=stored.settings | new)


def _from_format_1(stored: Contents) -> Contents:
    """Complete format 1, which has the paper's model alone and no mark on updated rows."""
    settings = stored.settings
    added = stored.arrays["step"][1] > settings["fitted_until"]
    new = dict.fromkeys(("dispersion", "period", "zone", "calendar"))
    new |= {"traits": ["Intercept"], "logical_sums": True, "labels": settings["levels"]}
    new |= {"shared": False, "reported": []}
    return Contents(stored.tree, stored.arrays | {"added": ("row", added)}, settings | new)


def _migrate_state(design: Design, stored: Contents) -> list[Note]:
    """Bring format 1's transforms to today's keys, and say if its fit rests on a faulty design.

    It keyed a name in backticks by a Python alias. A transform or a quoted name that occurred
    twice in a term was learned afresh from whichever table was at hand.
    """
    notes, old = [], deepcopy(design.state)
    table = netcdf.stored_table(design, stored).iloc[stored.arrays["pattern"][1]]
    design.state.clear()
    for factor in design.factors:
        keys = [ast.unparse(call) for call in factor.stateful_calls()]
        aliased = {key: re.sub("`([^`]*)`", _alias, key) for key in keys}
        design.state.update({key: old[alias] for key, alias in aliased.items() if alias in old})
        if len(aliased) < len(keys) or not all(key in design.state for key in keys):
            assert factor.tree is not None
            design.evaluate(factor, factor.tree, table)
            notes.append(
                Note.of(
                    "faulty-design",
                    f"The release that made this fit did not apply {factor.text} in the same way "
                    "to every table. It does so now, but fit the model again before you rely on "
                    "it.",
                )
            )
    return notes


def _alias(found: re.Match[str]) -> str:
    name = re.sub(r"\W", "_", found[1])
    return f"_{name}" if name[0].isdigit() else name
