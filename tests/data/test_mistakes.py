"""Each mistake is a `DataError` that names the column, the rows and the fix."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bayeshf as hf

pytestmark = pytest.mark.usefixtures("both_back_ends")
DATA = oracles.panel().sort_values(["id", "year"], ignore_index=True)


def spoiled(data, row=7, **values):
    data = data.astype({k: object if isinstance(v, str) else float for k, v in values.items()})
    for name, value in values.items():
        data.loc[row, name] = value
    return data


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"y": -1}, r"'y' is negative in row 7 \(-1\)\. Counts are 0 or more"),
        ({"y": 0.5}, r"'y' is not a whole number in row 7 \(0.5\)\. Use a count"),
        ({"y": np.inf}, r"'y' is above the limit .* row 7"),
        ({"y": "two"}, r"'y' is not a number in row 7 \('two'\)\. Write plain"),
        ({"years": -1}, r"'years' is negative in row 7 \(-1\)\. Use zero or more"),
        ({"years": np.nan}, r"'years' is missing or infinite in row 7.* Fill in"),
        ({"years": 0, "y": 1}, r"'years' is zero although 'y' is above 0 in row 7.* Give"),
        ({"x": np.nan}, r"'x' is missing or infinite in row 7 \(empty\)\. Fill in"),
        ({"x": -np.inf}, r"'x' is missing or infinite in row 7"),
        ({"x": "12 km"}, r"'x' holds numbers, but text in row 7 \('12 km'\)\. Correct"),
        ({"kind": " "}, r"'kind' is missing in row 7"),
        ({"id": ""}, r"'id' is missing in row 7"),
        ({"year": np.nan}, r"'year' is missing in row 7"),
        ({"year": 2003.5}, r"'year' is not a period in row 7"),
        (
            {"year": 20100},
            r"'year' spans 18,100 periods, and the limit is 10,000.* row 7 \(20100\)",
        ),
        ({"year": 1e15}, r"'year' spans .* row 7"),
    ],
)
def test_a_wrong_value(values, message):
    with pytest.raises(hf.DataError, match=message):
        oracles.model(spoiled(DATA, **values))


@pytest.mark.parametrize(
    ("data", "formula", "message"),
    [
        (
            pd.concat([DATA, DATA[7:8]], ignore_index=True),
            "y ~ x",
            r"repeats a period.* rows 7 \('P001.* Keep one",
        ),
        (
            spoiled(DATA.assign(x=DATA.x.abs() + 1), x=0),
            "y ~ log(x)",
            r"'x' makes log\(x\) infinite.* row 7.* log1p",
        ),
        (
            DATA.assign(z=2 * DATA.x + 1),
            "y ~ kind + x + z",
            r"'z' .* collinear with 'x'.* Remove one",
        ),
        (DATA.assign(z=5), "y ~ x + z", r"'z' of the design is 5 in every"),
        (DATA, "y ~ knid", r"'knid' .* Did you mean 'kind'"),
        (DATA.rename(columns={"years": "Yaers"}), "y ~ x", r"'years' \(the exposure\)"),
        (DATA.set_index("id"), "y ~ x", r"reset_index"),
        (DATA[:0], "y ~ x", "no rows"),
        (DATA.assign(y=np.nan), "y ~ x", "no observed row"),
        (DATA.to_numpy(), "y ~ x", "Expected a pandas DataFrame"),
        (oracles.panel(5000, 1), "y ~ id", r"limit is 2,000\. Column 'id' has"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_table(data, formula, message):
    with pytest.raises(hf.DataError, match=message):
        oracles.model(data, formula=formula)


def test_too_many_cells_are_refused_before_they_are_made():
    data = pd.DataFrame({"id": np.arange(60_000) // 2, "t": np.tile([0, 9000], 30_000), "y": 0})
    with pytest.raises(hf.DataError, match="270,030,000 entity-periods"):
        hf.Model("y ~ 1", data, entity="id", time="t")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda d: spoiled(d, kind="d"),
            r"'kind' has a category .* row 7 \('d'\)\. Map it .*'a', 'b', 'c'",
        ),
        (
            lambda d: spoiled(d, year=2005),
            r"'year' has periods that the fit has already seen .* row 7",
        ),
        (lambda d: spoiled(d, year=20060), r"'year' spans .* row 7"),
        (lambda d: spoiled(d, x=np.nan), r"'x' is missing or infinite in row 7"),
        (lambda d: spoiled(d, x=1e6), r"'x' gives an expected count above 1e\+15 in row 7"),
        (lambda d: spoiled(d, years=np.nan), r"'years' is missing or infinite in row 7"),
        (lambda d: d.drop(columns="x"), r"'x' \(in the formula\) is not in the table"),
        (lambda d: d.drop(columns="years"), r"'years' \(the exposure\) is not in the table"),
        (lambda d: pd.concat([d, d[7:8]]), "repeats a period"),
        (lambda d: d.assign(year="2006Q1"), "another unit"),
    ],
)
def test_a_wrong_future(fit, test, change, message):
    with pytest.raises(hf.DataError, match=message):
        fit.forecast(change(test.reset_index(drop=True)))


def test_an_unseen_level_of_a_numeric_category():
    fit = oracles.quiet_fit(DATA.assign(band=DATA.index % 3), formula="y ~ C(band)")
    with pytest.raises(hf.DataError, match=r"'band' has a category .* row 0 \(3\)"):
        fit.forecast(DATA[:1].assign(band=3, year=2007))


def test_the_values_behind_a_computed_category_are_not_levels():
    assert oracles.quiet_fit(DATA, formula="y ~ C(x > 0)").warnings == []


def test_a_level_that_is_declared_but_absent_counts_as_unseen():
    kinds = pd.CategoricalDtype(["c", "z", "a", "b"])
    fit = oracles.quiet_fit(DATA.astype({"kind": kinds}), formula="y ~ kind")
    assert fit.model.coefficients == ["Intercept", "kind[T.a]", "kind[T.b]"]
    with pytest.raises(hf.DataError, match="has a category"):
        fit.forecast(DATA[:1].assign(kind="z", year=2007).astype({"kind": kinds}))


def test_periods_that_could_mislead_are_pointed_out():
    with pytest.warns(hf.FitWarning, match="read as months"):
        oracles.model(
            DATA.assign(year=DATA.year.map(lambda t: 198909 + t if t < 2004 else 198997 + t))
        )
    with pytest.warns(hf.FitWarning, match="jumps from 2006 to 2100"):
        oracles.model(spoiled(DATA, year=2100))
    with pytest.raises(hf.DataError, match="spreadsheet's day numbers"):
        oracles.model(DATA.assign(year=36892 + 365 * (DATA.year - 2001)))
    with pytest.raises(hf.DataError, match="quarters or months"):
        oracles.model(DATA.assign(year=DATA.year * 100 + DATA.year % 4 + 1))


@pytest.mark.parametrize(
    "term",
    [
        "I(__import__('os').getpid() * x)",
        "np.load(x)",
        "x.to_csv('out')",
        "{x.__class__}",
        "I([v for v in x])",
        "I((lambda: x)())",
        "Q('x')",
        "I(x * 9 ** 9 ** 9)",
        "poly(x, 10000000)",
        "log(x, x)",
        "C(data=kind)",
        "offset(x):kind",
        "y",
        "x ~ x",
        "(x",
    ],
)
def test_formulas_are_limited_to_the_documented_transforms(term):
    with pytest.raises(hf.DataError, match="The formula"):
        oracles.model(DATA, formula=f"y ~ {term}")


@pytest.mark.parametrize(
    ("fitted", "future"), [("{:03}".format, int), (int, "{:03}".format), (float, str)]
)
def test_ids_match_when_one_table_holds_numbers(fitted, future):
    data = DATA.assign(id=DATA["id"].str[1:].astype(int))
    train, test = data[data.year < 2006], data[data.year == 2006]
    fit = oracles.quiet_fit(train.assign(id=train["id"].map(fitted)))
    found = fit.forecast(test.assign(id=test["id"].map(future)))["factor"]
    np.testing.assert_allclose(found, oracles.quiet_fit(train).forecast(test)["factor"], 1e-6)


def test_a_number_that_could_be_two_ids_is_refused():
    fit = oracles.quiet_fit(DATA.replace({"id": {"P001": "07", "P002": "007"}}))
    with pytest.raises(hf.DataError, match="leading zeros"):
        fit.forecast(DATA[:1].assign(id=7, year=2007))
