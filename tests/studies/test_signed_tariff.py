"""What a study shows is what it charges: relativities, caps, explanations and the engine's file."""

import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rating_engine
from books import layer_cost, yearly_book

import bayeshf as hf
from bayeshf.errors import collected

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
QUICK = {"entity": "Policy", "time": "Year", "variance": "constant", "holdout": "none"}
QUICK |= {"method": "laplace", "draws": 300, "calendar": "none"}


def study(rows, claims, **settings):
    defaults = {"formula": "Claims ~ Type", "severity_formula": "Amount ~ Type", "limit": "Limit"}
    listing = claims[["Policy", "Year", "Amount"]]
    return hf.study(rows, claims=listing, **QUICK | defaults | {"bands": False} | settings)


@pytest.fixture(scope="module")
def book():
    rows, claims = yearly_book(600, limits=(1e4, 1e5), alike=0.4)
    return rows.assign(Premium=1.2 * rows.Rate * layer_cost(rows)), claims


@pytest.fixture(scope="module")
def banded(book):
    return study(*book, bands=True, current="Premium", max_change=(-0.1, 0.2), loading=0.2)


def test_with_bands_the_counts_are_still_the_first_models(book, banded):
    renewals = book[0].query("Year == 2023").assign(Year=2024)
    assert banded.bands.model.coefficients == [f"size {k}: Intercept" for k in (1, 2, 3, 4)]
    assert "Policy_sd" in banded.fit.params
    columns = ["prior_mean", "factor", "mean"]
    np.testing.assert_allclose(banded.forecast[columns], banded.fit.forecast(renewals)[columns])
    assert not any("Band" in table.index.names for table in banded.tariff.relativities.values())


def test_a_policys_own_amounts_change_its_cost(book, banded):
    claims, table = book[1], banded.forecast.set_index("Policy")
    size = np.log(claims.Amount / claims.Median)[claims.Limit > 1e4].groupby(claims.Policy)
    size = size.mean()[size.size() >= 5]
    assert np.corrcoef(size, np.log(table.cost_factor[size.index]))[0, 1] > 0.7
    np.testing.assert_allclose(table.capped_factor, table.factor * table.cost_factor)
    np.testing.assert_allclose(table.pure_premium, table.prior_cost * table.capped_factor)
    assert banded.totals.draws["total"].mean() == pytest.approx(table.pure_premium.sum(), rel=0.01)


def test_premium_relativities_are_those_of_quotes_and_near_the_truth(banded):
    tables = banded.tariff.premium_relativities
    base = {name: table.index[table.relativity == 1].item() for name, table in tables.items()}
    assert list(tables) == ["Type", "Limit"]
    for name, table in tables.items():
        risks = pd.DataFrame(base | {name: table.index})
        quoted = banded.quote(risks).pure_premium.to_numpy()
        np.testing.assert_allclose(table.relativity, quoted / quoted[table.relativity == 1], 1e-6)
        np.testing.assert_allclose(table.relativity, table.frequency * table.cost)
        second = risks.Type == "b"
        true = (
            (1 + 0.5 * second) * layer_cost(risks.assign(Median=1000 * (1 + second)))
        ).to_numpy()
        np.testing.assert_allclose(table.relativity, true / true[table.relativity == 1], 0.15)
        np.testing.assert_allclose(table.observed, table.relativity, 0.2)
        assert table.exposure.sum() == 3000


def test_a_fits_tariff_has_them_for_factors_that_only_one_model_has(book):
    rows, claims = (table.assign(Size=1.0 + table.Policy % 40) for table in book)
    rows["Claims"] = np.bincount(claims.Row, minlength=len(rows))
    fit = hf.Model("Claims ~ log(Size)", rows, entity="Policy", time="Year").fit("mle")
    severity = hf.Severity("Amount ~ Type", claims, limit=1e5).fit("laplace", random_seed=1)
    tariff = fit.tariff(rows.query("Year == 2023").assign(Year=2024).head(1), severity)
    size, kind = (tariff.premium_relativities[name] for name in ("Size", "Type"))
    base = size.index[size.relativity == 1].item()
    np.testing.assert_allclose(size.relativity, (size.index / base) ** fit.params["eta"].iloc[1])
    costs = severity.costs(pd.DataFrame({"Type": ["a", "b"]})).severity
    assert kind.relativity["b"] / kind.relativity["a"] == pytest.approx(costs[1] / costs[0])
    assert size.index.is_monotonic_increasing and kind.exposure.isna().all()


def test_a_cap_holds_the_rate_and_not_a_change_of_the_risk(book, banded, tmp_path):
    banded.save(tmp_path)
    same = book[0].query("Year == 2023 and Type == 'a' and Limit == 1e4").assign(Year=2024)
    changed = same.assign(Type="b", Limit=1e5)
    as_new = [banded.quote(rows.assign(Policy=np.nan)).pure_premium for rows in (same, changed)]
    for each in (banded, hf.load(tmp_path)):
        before, after = each.quote(same), each.quote(changed)
        np.testing.assert_allclose(before.current, same.Premium)
        np.testing.assert_allclose(after.current, same.Premium * as_new[1] / as_new[0])
        assert after.change.between(-0.1 - 1e-9, 0.2 + 1e-9).all() and after.limited.any()
    # A record of the last period has its own premium, whatever the study knew of its risk.
    renewed = banded.price(changed.assign(Year=2023))
    np.testing.assert_allclose(renewed.current, same.Premium)


def test_a_cap_far_from_the_indicated_premium_is_named_where_the_risk_is_unknown(book, banded):
    rows = book[0].query("Year == 2023").assign(Year=2024).head(5)
    options = {"current": "Premium", "max_change": 0.25, "loading": 0.2}
    with collected() as notes:
        banded.fit.premiums(rows, banded.severity, **options)
        banded.quote(rows.assign(Premium=rows.Premium / 10))
    assert not notes
    with pytest.warns(hf.FitWarning, match="max_change holds 5 of the premiums"):
        banded.fit.premiums(rows.assign(Premium=rows.Premium / 10), banded.severity, **options)


def test_a_target_moves_the_renewed_total_within_uneven_caps(book, banded):
    table = banded.price(book[0], target_change=0.05)
    assert table.premium.sum() == pytest.approx(1.05 * table.current.sum())
    assert (table.change.min(), table.change.max()) == pytest.approx((-0.1, 0.2))
    for options, message in [
        ({"target_change": 0.3}, "lets no premium reach"),
        ({"max_change": (0.1, 0.2)}, "a cut and a rise"),
        ({"target_change": 0.0, "rebalance": True}, "Leave out `rebalance`"),
    ]:
        with pytest.raises(hf.DataError, match=message):
            banded.price(book[0], **options)
    with pytest.raises(hf.DataError, match="depend on the other rows"):
        banded.quote(book[0].head(1), target_change=0.05)


def test_the_bridge_finds_the_growth_and_the_inflation_that_were_simulated():
    rows, claims = yearly_book(500, inflation=0.1)
    last = rows.query("Year == 2023").assign(Year=2024)
    renewals = pd.concat([last, last.assign(Policy=last.Policy + 1000)])
    result = study(rows, claims, renewals=renewals, severity_formula="Amount ~ Type + Year")
    table = result.cost_bridge
    assert table.amount.iloc[0] == pytest.approx(claims.Amount.sum() / 5)
    assert table.amount.iloc[:-1].sum() == pytest.approx(result.forecast.pure_premium.sum())
    factor = table.running / table.running.shift()
    assert factor["Exposure and mix"] == pytest.approx(2, rel=0.01)
    assert factor["Trend"] == pytest.approx(1.1**5 / np.mean(1.1 ** np.arange(5)), rel=0.1)
    np.testing.assert_allclose(factor[["Large claims", "Experience"]], 1, atol=0.05)


def test_movements_keep_caps_apart_from_loadings_that_have_not_changed(book):
    rows, claims = book[0].assign(Premium=book[0].Premium / 2, Years=1.0), book[1]
    settings = {"current": "Premium", "max_change": 0.1, "loading": 0.2, "exposure": "Years"}
    before = study(rows[rows.Year < 2023], claims[claims.Year < 2023], **settings)
    renewals = rows.query("Year == 2023").assign(Year=2024, Years=0.5)
    moves = study(rows, claims, renewals=renewals, previous=before, **settings).movements
    np.testing.assert_allclose(moves.loadings, 0, atol=1e-6)
    np.testing.assert_allclose(moves.exposure, -moves.previous / 2)
    np.testing.assert_allclose(moves.drop(columns="premium").sum(axis=1), moves.premium)


def test_the_first_page_has_the_tariff_and_reasons_that_multiply_to_the_change(book, tmp_path):
    rows = book[0].assign(Premium=book[0].Premium.where(book[0].Policy > 3) / 2)
    study(rows, book[1], current="Premium", max_change=0.15, loading=0.2, rebalance="current").save(
        tmp_path
    )
    page = (tmp_path / "report.html").read_text("utf-8").partition("<details")[0]
    page = re.sub(r'src="[^"]*"', "", page.partition("<main>")[2])
    assert "The tariff" in page and "From past to expected cost" in page
    warnings = re.findall(r"<li>(.*?)</li>", page)
    assert warnings and all("at stake" in each for each in warnings)
    assert not re.search(r"max_change|Column|rows? \d", " ".join(warnings))
    for line in re.findall(r"<tr>.*?</tr>", page.partition("Who moves most")[2], re.S)[1:7]:
        cells = re.findall(r"<td>([−+][\d.]+)%", line)
        change, *parts = (1 + float(cell.replace("−", "-")) / 100 for cell in cells)
        assert np.prod(parts) == pytest.approx(change, rel=0.005)


def test_every_renewal_is_priced_from_the_json_file_alone(book, banded, tmp_path):
    banded.tariff.save(tmp_path / "tariff.json")
    banded.tariff.save(tmp_path / "tariff.xlsx")
    tariff = json.loads((tmp_path / "tariff.json").read_text("utf-8"))
    factors = {policy: factor for policy, _, factor in tariff["experience"]["rows"]}
    found = []
    for row in book[0].query("Year == 2023").itertuples():
        inputs = {"Type": row.Type, "Limit of a claim": row.Limit, "Exposure priced": 1}
        inputs["Experience factor"] = factors[str(row.Policy)]
        found.append(rating_engine.premium(tariff, [inputs], row.Premium))
    sheets = openpyxl.load_workbook(tmp_path / "tariff.xlsx", data_only=True)
    column = next(cells for cells in sheets["Renewals"].columns if cells[0].value == "Premium")
    np.testing.assert_allclose(found, [cell.value for cell in column[1:]], 1e-10)
    shown = [row[1].value for row in sheets["Premium relativities"]["A4:B5"]]
    np.testing.assert_allclose(shown, banded.tariff.premium_relativities["Type"].relativity)


def test_uneven_caps_on_pure_premiums_warn_of_the_deepest_cut(book):
    rows = book[0].assign(Premium=10 * book[0].Premium)
    settings = QUICK | {"formula": "Claims ~ Type", "severity": 1000, "current": "Premium"}
    rows["Claims"] = np.bincount(book[1].Row, minlength=len(rows))
    for caps, stakes in [((-0.1, 0.2), [0.1]), ((None, 0.2), [])]:
        notes = hf.study(rows, **settings, renewals="in-force", max_change=caps).warnings
        assert [note.stake for note in notes if note.code == "pure-against-current"] == stakes


def test_a_cap_does_not_hold_back_the_discount_for_a_higher_deductible(book, banded):
    same = book[0].query("Year == 2023 and Limit == 1e4").assign(Year=2024).head(20)
    rows = pd.concat([same, same.assign(Limit=1e5)], ignore_index=True)
    expiring, layer = np.tile(banded.quote(same).prior_cost, 2), (1000, None)
    quotes = banded.quote(rows, layer=layer)
    np.testing.assert_allclose(quotes.current, rows.Premium * quotes.prior_cost / expiring)
    assert (quotes.premium[:20] < 0.9 * same.Premium.to_numpy()).all()
    # Current premiums that are named along with the layer are for that layer.
    of_layer = banded.quote(same.assign(Treaty=100.0), layer=layer, current="Treaty")
    np.testing.assert_allclose(of_layer.current, 100)


def test_a_trend_and_season_are_tabled_by_the_periods_names(tmp_path):
    months = pd.period_range("2020-01", "2023-12", freq="M").astype(str)
    rows = pd.DataFrame({"Policy": range(20)}).merge(pd.DataFrame({"Month": months}), how="cross")
    winter = rows.Month.str.endswith(("-01", "-12"))
    rows["Claims"] = np.random.default_rng(0).poisson(2 + 2 * winter)
    new = pd.DataFrame({"Policy": 0, "Month": ["2024-01", "2024-02"]})
    settings = QUICK | {"time": "Month", "formula": "Claims ~ trend() + season(12)"}
    found = hf.study(rows, **settings, severity=1000, renewals=new)
    found.save(tmp_path)
    table = found.tariff.premium_relativities["Trend and season"]
    assert table.index.tolist() == [*months, *new.Month]
    assert table.relativity[new.Month].tolist() == pytest.approx([1, 0.5], 0.15)
    tariff = json.loads((tmp_path / "tariff.json").read_text())
    risk = {"Period of cover": "2024-02", "Exposure priced": 1, "Experience factor": 1}
    quoted = found.quote(new.assign(Policy=np.nan)).premium[1]
    assert rating_engine.premium(tariff, [risk]) == pytest.approx(quoted, 0.01)
    report = (tmp_path / "report.html").read_text()
    assert "against 2024-01" in report and "periods since start" not in report
    assert "has something to check" not in report


def test_inflation_is_shown_against_the_year_that_is_priced(book):
    found = study(*book, severity_formula="Amount ~ Type + Year")
    table = found.tariff.premium_relativities
    assert table["Year"].relativity[2024] == 1
    base = table["Type"].index[table["Type"].relativity == 1].item()
    risks = pd.DataFrame({"Type": base, "Limit": table["Limit"].index})
    quoted = found.quote(risks).pure_premium.to_numpy()
    limits = table["Limit"].relativity.to_numpy()
    assert limits[1] / limits[0] == pytest.approx(quoted[1] / quoted[0], 1e-6)


def test_a_held_premium_is_named_where_the_exposure_is_a_size_and_a_detail_changed_too(book):
    found = study(book[0].assign(Vehicles=2.0 + book[0].Policy % 3), book[1], exposure="Vehicles")
    risk = book[0].query("Year == 2023 and Limit == 1e4").head(1).assign(Year=2024, Limit=2e4)
    options = {"current": "Premium", "max_change": 0.2}
    with pytest.warns(hf.FitWarning, match="max_change holds 1 of the premiums"):
        found.quote(risk.assign(Vehicles=100.0), **options)


@pytest.mark.parametrize(
    "rules", [{"principle": "standard-deviation", "loading": 0.5}, {"principle": "quantile"}]
)
def test_the_report_prices_new_business_with_its_own_risk_margin(book, rules):
    rows = book[0].assign(Claims=np.bincount(book[1].Row, minlength=len(book[0])))
    new = rows.query("Year == 2023").nlargest(5, "Rate").assign(Year=2024, Claims=np.nan)
    settings = QUICK | rules | {"formula": "Claims ~ Type", "severity": 2000, "current": "Premium"}
    found = hf.study(rows, **settings, renewals=new)
    quoted = found.quote(new.assign(Policy=np.nan)).premium.sum()
    line = re.search(r"(?s)The same risks as new business.*?/tr", found._repr_html_())
    assert line.group().count(f"{quoted:,.0f}") == 2


def test_a_factor_has_one_table_however_the_two_formulas_spell_it(book):
    rows = book[0].assign(Claims=np.bincount(book[1].Row, minlength=len(book[0])))
    fit = hf.Model("Claims ~ Type", rows, entity="Policy", time="Year").fit("mle")
    claims = book[1].rename(columns={"Type": "TYPE"})
    severity = hf.Severity("Amount ~ TYPE", claims, limit=1e5).fit("laplace", random_seed=1)
    new = pd.DataFrame({"Policy": [-1, -2], "Year": 2024, "Type": ["a", "b"]})
    ((name, table),) = fit.tariff(new, severity).premium_relativities.items()
    quoted = fit.premiums(new, severity).premium
    assert name == "Type" and table.claims.sum() == len(claims)
    assert table.relativity["b"] / table.relativity["a"] == pytest.approx(quoted[1] / quoted[0])
