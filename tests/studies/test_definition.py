"""A definition in TOML: what is read from it, and how its mistakes are named."""

import pandas as pd
import pytest

import bayeshf as hf
from bayeshf.studies.definition import Definition
from bayeshf.studies.entry import read_settings

TEXT = """
formula = "y ~ x"
[data]
file = "claims.csv"
time = "year"
keep = ["`sum insured` >= 1e3", "region != 'north'"]
[priors]
p = { distribution = "Beta", alpha = 8, beta = 2 }
"""


@pytest.fixture
def define(tmp_path):
    def define(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_text(text, encoding)
        return Definition.of(read_settings(tmp_path / "model.toml"))

    return define


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_definition_is_read(define, tmp_path, encoding):
    definition = define(TEXT, encoding)
    assert definition.file == tmp_path / "claims.csv"
    assert definition.priors == {"p": hf.Prior("Beta", alpha=8, beta=2)}
    data = pd.DataFrame({"sum insured": [999, 1000, 2000], "Region": ["South", "South", "North"]})
    assert definition.kept(data).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("formula", "formla", "Did you mean 'formula'"),
        ("[data]", "", r"belongs under \[data\]"),
        ('"year"', "2011", "must be text in quotes"),
        ('"year"', "year", "not valid TOML.*line 5"),
        ("y ~ x", "y ~ I(__import__('os').getpid())", "formulas do not allow"),
        ("distribution", "family", "Write each prior"),
        ("[priors]", "[fit]\nmethod = 'mle'\ndraws = 5\n[priors]", "takes no draws"),
        ("[priors]", "[premium]\nloading = -1\n[priors]", "loading must be"),
    ],
)
def test_a_mistake_names_the_setting(define, old, new, message):
    with pytest.raises(hf.DataError, match=message):
        define(TEXT.replace(old, new))


def test_a_condition_is_never_evaluated(define):
    definition = define(TEXT.replace(">= 1e3", "> print(1)"))
    with pytest.raises(hf.DataError, match="Compare one column with one value"):
        definition.kept(pd.DataFrame({"sum insured": [1]}))
