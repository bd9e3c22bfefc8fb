"""Lost zeros and a late last period: found where they are, and nowhere else."""

import numpy as np
import pandas as pd
import pytest

import bayeshf as hf
from bayeshf.errors import collected


def sales(periods, shops=40, rate=30.0, effect=lambda t: 1.0, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.MultiIndex.from_product([range(shops), range(periods)], names=["Shop", "t"])
    rows = rows.to_frame(index=False)
    mean = rate * rng.gamma(2, 0.5, shops)[rows.Shop] * effect(rows.t)
    return rows.assign(Sold=rng.poisson(mean))


def notes(data, formula="Sold ~ 1"):
    with collected() as found:
        hf.Model(formula, data, entity="Shop", time="t")
    return {note.code: note for note in found}


def test_the_line_in_the_warning_puts_lost_zeros_back():
    whole = sales(24, rate=1.0).groupby("Shop").filter(lambda shop: shop.Sold.any())
    data = whole[whole.Sold > 0]
    line = notes(data)["lost-zeros"].partition("back with ")[2]
    pd.testing.assert_frame_equal(eval(line, {"data": data}), whole.reset_index(drop=True))
    assert not notes(whole.sample(frac=0.7, random_state=0))
    assert not notes(sales(24, rate=300).sample(frac=0.7, random_state=0))


def test_a_last_period_is_judged_against_the_formula():
    def quiet_sundays(t):
        return np.where(t % 7 == 6, 0.3, 1)

    def halved_december(t):
        return np.where(t % 12 == 11, 3, 1) * np.where(t == 35, 0.5, 1)

    assert not notes(sales(14, effect=quiet_sundays), "Sold ~ season(7)")
    assert not notes(sales(56, effect=quiet_sundays))
    assert not notes(sales(5, effect=lambda t: 0.6**t), "Sold ~ trend()")
    assert "late-claims" in notes(sales(36, effect=halved_december), "Sold ~ season(12)")
    assert "late-claims" in notes(sales(12, effect=lambda t: np.where(t == 11, 0.5, 1)))


@pytest.mark.parametrize("periods", [2, 3, 5, 12])
def test_clean_books_get_no_warning(periods):
    for seed in range(15):
        data = sales(periods, shops=10 + 10 * seed, rate=3 / (1 + seed), seed=seed)
        assert not notes(data.sample(frac=0.9, random_state=0))


def test_lost_zeros_name_the_covariates_that_the_added_rows_need():
    data = sales(24, rate=1.0).assign(Size=lambda rows: rows.Shop % 3).query("Sold > 0")
    assert "need their 'Size'. Put" in notes(data, "Sold ~ Size + trend()")["lost-zeros"]
