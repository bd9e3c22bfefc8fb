"""The workbook's own formulas, worked out by the package `formulas` and by LibreOffice."""

import shutil

import numpy as np
import openpyxl
import oracles
import pandas as pd
import pytest
from spreadsheets import by_formulas, by_libreoffice

import bayeshf as hf
from bayeshf.pricing import workbook

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
RULES = {"current": "Premium", "max_change": 0.4, "loading": 0.1, "expense": 9, "commission": 0.2}


@pytest.fixture(params=[by_formulas, pytest.param(by_libreoffice, marks=pytest.mark.slow)])
def recalculated(request, tmp_path):
    """The premiums of Renewals, and that of Quote, after some inputs have been changed."""
    if request.param is by_libreoffice and not shutil.which("soffice"):
        pytest.skip("Install LibreOffice.")

    def run(tariff, rows=(), quote=()):
        tariff.save(path := tmp_path / "tariff.xlsx")
        book = openpyxl.load_workbook(path)  # which drops the stored values
        columns = {cell.value: cell.column_letter for cell in book["Renewals"][1]}
        lines = {cell.value: cell.row for cell in book["Quote"]["A"]}
        for (row, name), value in dict(rows).items():
            book["Renewals"][f"{columns[name]}{row + 2}"] = value
        for name, value in dict(quote).items():
            book["Quote"][f"B{lines[name]}"] = value
        cells = [cell for sheet in book for row in sheet.rows for cell in row]
        assert max(len(cell.value) for cell in cells if cell.data_type == "f") < 300
        book.save(path)
        value = request.param(path)
        found = [
            value("Renewals", f"{columns['Premium']}{i + 2}") for i in range(len(tariff.policies))
        ]
        return found, value("Quote", f"B{lines['Premium']}")

    return run


def test_every_premium_is_recalculated(book, recalculated):
    fit, severity, _, renewals = book
    new = renewals.drop_duplicates("EntityType")
    new = new.assign(Premium=new["Premium"].mask(np.arange(len(new)) == 1), Limit=[3e3, 1e6] * 3)
    tariff = fit.tariff(new, severity, **RULES, rebalance="current", min_premium=400)
    premiums, quote = recalculated(tariff)
    np.testing.assert_allclose(premiums, tariff.policies["premium"], 1e-9)
    assert quote == pytest.approx(premiums[0])


def test_changed_inputs_give_the_models_price_or_an_error(train, test, recalculated):
    fit, new = oracles.quiet_fit(train, formula="y ~ kind * x"), test[:5]
    tariff = fit.tariff(new, 100)
    assert tariff.relativities["kind × x"].index.nlevels == 2
    changes = {(0, "kind"): "c", (0, "x"): 0.77, (1, "x"): None, (2, "x"): "n/a", (3, "kind"): "z"}
    premiums, quote = recalculated(tariff, changes, {"kind": "c", "x": 0.77})
    wanted = fit.premiums(new[:1].assign(kind="c", x=0.77), 100)["premium"].item()
    assert [premiums[0], quote] == pytest.approx([wanted] * 2, 0.004)
    assert [str(value) for value in premiums[1:4]] == ["#N/A"] * 3


def test_a_label_with_two_spellings_is_one_input(train, test, recalculated):
    codes = {"a": "01", "b": "02", "c": "03"}
    fit = oracles.quiet_fit(train.replace({"kind": codes}), formula="y ~ kind")
    rng, kind = np.random.default_rng(0), np.tile([1, 2, 3], 100)
    claims = pd.DataFrame({"kind": kind, "amount": rng.gamma(2, 100 * kind)})
    severity = hf.Severity("amount ~ C(kind)", claims, limit=1e4).fit("laplace", random_seed=1)
    tariff = fit.tariff(test.drop_duplicates("kind").replace({"kind": codes}), severity)
    np.testing.assert_allclose(recalculated(tariff)[0], tariff.policies["premium"], 1e-9)


def test_lines_are_priced_apart_and_summed(recalculated):
    data = oracles.covers(60)
    model = oracles.model(data, formula="y ~ kind + (1 | id)", line="cover")
    new = data.drop_duplicates("id")[:3].drop(columns="cover").assign(year=2006)
    tariff = model.fit("laplace", draws=100, random_seed=1).tariff(new, 100)
    premiums, quote = recalculated(tariff)
    np.testing.assert_allclose([quote, *premiums], tariff.policies["premium"].iloc[[0, 0, 1, 2]])


@pytest.fixture
def edited(book, tmp_path, monkeypatch):
    """The total after one cell is edited, where few rows look up their relativities."""
    monkeypatch.setattr(workbook, "AUDITED_LINES", 3)
    fit, severity, _, renewals = book

    def price(**rules):
        return fit.tariff(renewals[:12], severity, adjust={"EntityType": {"T*": 0.9}}, **rules)

    def total(sheet, row, column, times):
        price(**RULES).save(path := tmp_path / "tariff.xlsx")
        cells = openpyxl.load_workbook(path)
        page = next(each for each in cells if sheet in each.title)
        rows = {cell.value: cell.row for cell in page["A"]}
        columns = {cell.value: cell.column for cell in page[1]}
        page.cell(rows.get(row, row), columns.get(column, column)).value *= times
        cells.save(path)
        titles = [cell.value for cell in cells["Tariff"]["A"]]
        return by_formulas(path)("Tariff", f"B{titles.index('Total premium') + 1}")

    return price, total


@pytest.mark.parametrize(
    ("sheet", "row"),
    [("Tariff", "Loading factor"), ("Tariff", 1), ("Selected", "School"), ("Tariff", "Commission")],
)
def test_the_total_follows_an_edit_in_every_row(book, edited, sheet, row):
    price, total = edited
    new, tariff = book[3][:12], price(**RULES)
    selected = np.where(new["EntityType"] == "T*", 0.9, 1)
    plain = price()
    cost = plain.policies["premium"] / plain.balance / selected
    selected = selected * np.where(new["EntityType"] == row, 1.1, 1)
    loaded = cost * 1.1 * (1.1 if row in ("Loading factor", 1) else 1)
    wanted = (loaded + 9) / (0.78 if row == "Commission" else 0.8) * selected * tariff.balance
    expected = wanted.clip(0.6 * new["Premium"], 1.4 * new["Premium"]).sum()
    assert expected > 1.001 * tariff.policies["premium"].sum()
    assert total(sheet, row, 2, 1.1) == pytest.approx(expected)


@pytest.mark.parametrize(
    "cell", [("Claims by EntityType", "School", "Relativity"), ("Renewals", 9, "Exposure priced")]
)
def test_the_total_says_when_it_cannot_follow(edited, cell):
    assert edited[1](*cell, 1.1).startswith("Out of date")


def test_text_stays_text_and_every_premium_has_its_value(book, tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "AUDITED_LINES", 20)
    fit, severity, _, renewals = book
    tariff = fit.tariff(renewals, severity, **RULES)
    tariff.save(tmp_path / "tariff.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "tariff.xlsx")["Renewals"]
    columns = {column[0].value: column[1:] for column in sheet.columns}
    written = [(cell.value, cell.data_type) for cell in columns["EntityType"]]
    assert written == [(value, "s") for value in renewals["EntityType"]]
    shown = pd.read_excel(tmp_path / "tariff.xlsx", "Renewals", engine="calamine")
    np.testing.assert_allclose(shown["Premium"], tariff.policies["premium"])


@pytest.fixture(params=[by_formulas, pytest.param(by_libreoffice, marks=pytest.mark.slow)])
def quoted(request, tmp_path):
    """The cells of Quote by their titles, after some inputs have been changed."""
    if request.param is by_libreoffice and not shutil.which("soffice"):
        pytest.skip("Install LibreOffice.")

    def run(tariff, **inputs):
        tariff.save(path := tmp_path / "tariff.xlsx")
        book = openpyxl.load_workbook(path)
        lines = {cell.value: cell.row for cell in book["Quote"]["A"]}
        for name, value in inputs.items():
            book["Quote"][f"B{lines[name]}"] = value
        book.save(path)
        value = request.param(path)
        return {name: value("Quote", f"B{line}") for name, line in lines.items()}

    return run


def test_decimal_levels_match_in_any_locale_and_an_input_beyond_its_table_is_flagged(quoted):
    data = oracles.panel().assign(x=lambda rows: np.resize([1.0, 2.0, 3.0], len(rows)))
    data["scale"], data["band"] = 0.85 + 0.3 * (data.x > 1), 0.5 * data.x
    fit = oracles.quiet_fit(
        data.query("year < 2006"), formula="y ~ x + (1 | band)", method="laplace"
    )
    new = data.query("year == 2006 and x == 1").head(2)
    tariff = fit.tariff(new, 100, adjust={"scale": {0.85: 0.5}, "band": {0.5: 0.9}})
    cells = quoted(tariff)
    assert (cells["Selected for scale"], cells["Selected for band"]) == pytest.approx((0.5, 0.9))
    assert cells["Premium"] == pytest.approx(tariff.policies["premium"].iloc[0])
    assert cells["Check of x"] == quoted(tariff, x=3, band=1.5)["Check of x"] == "In range"
    for x in (0.9, 3.1):
        assert quoted(tariff, x=x)["Check of x"].startswith("Beyond its table")


def test_the_quote_says_when_a_cap_holds_it(quoted):
    data = oracles.panel()
    fit = oracles.quiet_fit(data.query("year < 2006"), formula="y ~ x", method="mle")
    new = data.query("year == 2006").head(2)
    new = new.assign(Premium=fit.premiums(new, 100)["premium"])
    tariff = fit.tariff(new, 100, current="Premium", max_change=(-0.1, 0.2))
    assert quoted(tariff)["Check of the caps"] == "Not held"
    larger = {"Exposure priced": 10}
    assert quoted(tariff, **larger)["Check of the caps"].startswith("Held")
    assert quoted(tariff, **larger, **{"Current premium": None})["Check of the caps"] == "Not held"
