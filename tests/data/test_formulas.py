"""A formula means what its writer meant, and a row's price depends on that row alone."""

import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.integrate import simpson

import bayeshf as hf
from bayeshf.data.formula.smooths import curved_part

RNG = np.random.default_rng(0)
DATA = oracles.panel(90)
DATA = DATA.assign(
    **{name: RNG.integers(18, 70, len(DATA)) for name in ("age", "driver age", "driver-age")}
)
PAST, NEXT = DATA[DATA["year"] < 2006], DATA[DATA["year"] == 2006]

COLUMNS = st.sampled_from(["age", "`driver age`", "`driver-age`", "x"])
EXPRESSIONS = st.recursive(
    COLUMNS,
    lambda inner: st.one_of(
        st.builds(
            "{}({})".format, st.sampled_from(["center", "scale", "standardize", "abs"]), inner
        ),
        st.builds("({0} * {0})".format, inner),
        st.builds("({} + {})".format, inner, inner),
        st.builds("(({} > 1) - ({} < 40))".format, inner, inner),
    ),
    max_leaves=4,
)
FORMS = [
    "scale({})",
    "poly({}, 2)",
    "cr({}, df=3)",
    "s({}, k=4)",
    "kind:scale({})",
    "(1 | kind) + scale({})",
]


@pytest.mark.slow
@given(st.builds(str.format, st.sampled_from(FORMS), EXPRESSIONS), st.randoms())
def test_any_subset_or_order_of_rows_gets_the_same_forecasts(tmp_path_factory, term, random):
    try:
        fit = oracles.quiet_fit(PAST, method="laplace", formula=f"y ~ {term}", draws=50)
        whole = fit.forecast(NEXT, extrapolation="clip")
    except hf.DataError:  # the expression is constant, or has too few values
        assume(False)
    rows = random.sample(range(len(NEXT)), random.randint(1, 12))
    fit.save(path := tmp_path_factory.mktemp("formula") / "fit.nc")
    for each in (fit, hf.load(path)):
        part = oracles.quietly(each.forecast, NEXT.iloc[rows], extrapolation="clip")
        pd.testing.assert_frame_equal(part, whole.iloc[rows], rtol=1e-9)


@pytest.mark.usefixtures("both_back_ends")
@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(center(age) * center(age))", lambda d: (d["age"] - PAST["age"].mean()) ** 2),
        ("scale(`driver age` * `driver age`)", lambda d: d["driver age"] ** 2),
        (
            "I(scale(`driver age`) - scale(`driver-age`))",
            lambda d: (
                d["driver age"] / PAST["driver age"].std()
                - d["driver-age"] / PAST["driver-age"].std()
            ),
        ),
        ("I((age < 25) + (age < 40))", lambda d: 1 * (d["age"] < 25) + (d["age"] < 40)),
        ("I((age < 40) - (x < 0))", lambda d: 1 * (d["age"] < 40) - (d["x"] < 0)),
        ("I(-(age < 40))", lambda d: -1 * (d["age"] < 40)),
        ("I(25 < age < 40)", lambda d: 1 * d["age"].between(26, 39)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_expression_is_the_column_that_it_spells(term, column):
    found = oracles.quiet_fit(PAST, formula=f"y ~ {term}").forecast(NEXT[:7])
    past, later = (rows.assign(z=column(rows)) for rows in (PAST, NEXT[:7]))
    expected = oracles.quiet_fit(past, formula="y ~ z").forecast(later)
    np.testing.assert_allclose(found["mean"], expected["mean"], 1e-5)


@pytest.mark.parametrize(
    "term",
    [
        *(f"{name}(age, df=4)" for name in ("bs", "cr", "cs", "cc")),
        *(f"C(kind, {name})" for name in ("Sum", "Helmert", "Diff", "Poly", "contr.sum")),
        *("poly(age, 3)", "standardize(age)", "kind + cr(age, df=3)", "kind * cr(age, df=3)"),
    ],
)
def test_every_documented_transform_works_beside_an_intercept(term):
    fit = oracles.quiet_fit(PAST, formula=f"y ~ {term}")
    without = oracles.quiet_fit(PAST, formula=f"y ~ 0 + {term}")
    assert fit.converged
    if term.startswith(("c", "C", "kind")):  # these span the intercept themselves
        assert fit.loglik == pytest.approx(without.loglik, abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ age + age**2", r"I\(age \*\* 2\)"),
        ("y ~ age^2", r"I\(age \*\* 2\)"),
        ("y ~ log(age) ** 2", r"outside I\(\)"),
        ("y ~ (age)^3", r"outside I\(\)"),
        ("y ~ `driver age`**2", r"outside I\(\)"),
        ("y ~ age * age", r"I\(age \*\* 2\)"),
        ("y ~ log(age) * log( age )", "by itself"),
        ("y ~ age:x:age", "by itself"),
        ("y ~ age ** 0.5", r"inside I\(\)"),
        ("y ~ I(age^2)", r"x \*\* 2"),
        ("y ~ .", "all other columns"),
        ("y | weights(years) ~ x", "exposure="),
        ("y / years ~ x", "exposure="),
        ("y ~ factor(age)", r"C\(x\)"),
        ("y ~ ns(age, 3)", r"s\(x\)"),
        ("y ~ ifelse(x > 0, 1, 0)", "where"),
        ("y ~ (x | kind)", "random slopes"),
        ("y ~ (1 | kind / age)", r"\(1 \| a:b\)"),
        ("y ~ s(age):kind", "in an interaction"),
        ("y ~ s(age, by=kind)", "number of knots"),
        ("y ~ offset(kind)", "needs numbers"),
    ],
)
def test_other_syntax_gets_our_way_to_say_it(formula, message):
    with pytest.raises(hf.DataError, match=message):
        oracles.model(PAST, formula=formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ age - x", r"I\(a - b\)"),
        ("y ~ age - offset(log(age))", "does nothing"),
        ("y ~ age + offset(log(years))", "counts twice"),
    ],
)
def test_a_term_that_is_lost_or_doubled_is_pointed_out(formula, message):
    with pytest.warns(hf.FitWarning, match=message):
        oracles.model(PAST, formula=formula)


@pytest.mark.filterwarnings("error::bayeshf.FitWarning")
@pytest.mark.parametrize(
    "formula", ["y ~ age * x - age:x", "y ~ age - 1", "y ~ log(age) * exp(x)", "y ~ I(age - x)"]
)
def test_terms_that_are_meant_pass_without_a_word(formula):
    oracles.model(PAST, formula=formula)


def test_a_power_of_several_terms_is_still_their_interactions():
    assert oracles.model(PAST, formula="y ~ (age + x) ** 2").coefficients[1:] == [
        "age",
        "x",
        "age:x",
    ]


@pytest.mark.parametrize(
    "pattern", ["({sum}) ** 4", "({sum}) * ({sum}) * ({sum})", "{product}", "(({sum})^2)^2"]
)
def test_a_formula_of_too_many_terms_is_refused_before_it_is_expanded(pattern, monkeypatch):
    monkeypatch.setattr("bayeshf.data.formula.parser.Formula", None)
    names = [f"x{j}" for j in range(40)]
    with pytest.raises(hf.DataError, match="limit of 5,000 terms"):
        oracles.model(
            PAST, formula="y ~ " + pattern.format(sum=" + ".join(names), product=" * ".join(names))
        )


def test_the_scale_of_a_smooth_penalises_its_second_derivative():
    knots, x = np.array([0, 0.5, 1, 3, 3.2, 9]), np.linspace(-3, 12, 30_001)
    columns = curved_part(x, knots)
    bend = np.diff(columns, 2, axis=0) / np.diff(x)[0] ** 2
    penalty = simpson(bend[:, :, None] * bend[:, None], x=x[1:-1], axis=0)
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(4), atol=1e-3)
    assert np.abs(bend[(x[1:-1] < -0.01) | (x[1:-1] > 9.01)]).max() < 1e-6
    assert (curved_part(knots, knots) ** 2).sum(axis=1).mean() == pytest.approx(1)


@pytest.mark.usefixtures("both_back_ends")
def test_messages_point_to_pooling_and_to_the_walk():
    with pytest.raises(hf.DataError, match=r"\(1 \| kind\)"):
        oracles.quiet_fit(PAST).forecast(NEXT.assign(kind="z"))
    with pytest.raises(hf.DataError, match=r"\(1 \| place\)"):
        oracles.model(oracles.panel(5000, 1).assign(place=lambda d: d["id"]), formula="y ~ place")
    with pytest.warns(hf.FitWarning, match="calendar="):
        model = oracles.model(PAST, formula="y ~ C(year)")
    with pytest.raises(hf.DataError, match="calendar="):
        model.fit("mle").forecast(NEXT)
