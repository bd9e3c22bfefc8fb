"""Files as people save them give the table of a clean file, or a message that names the cause."""

import bz2
import gzip
import lzma

import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore:.*Windows-1252")
TABLE = pd.DataFrame(
    {
        "id": ["007", "008", "120"],
        "année": [2009, 2010, 2011],
        "sum insured": [1234567.5, 0.25, 1000.0],
        "région": ["NA", "None", "Île, Nord"],
    }
)
CSV = TABLE.to_csv(index=False, lineterminator="\n")
GERMAN = """id;année;sum insured;région
007;2009;1.234.567,5;NA
008;2010;0,25;None
120;2011;1.000;Île, Nord
"""
FILES = {
    "clean": CSV.encode(),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-le"),
    "windows": CSV.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CSV.replace("\n", "\r").encode(),
    "decomposed accents": CSV.replace("é", "e\u0301").encode(),
    "decimal commas": GERMAN.encode(),
    "declared delimiter": f"sep=;\n{GERMAN}".encode(),
    "thousands": CSV.replace("1234567.5", '"1,234,567.50"')
    .replace("1000.0", "1\u202f000")
    .encode(),
    "titles": f"Claims extract\nRun on 3 May, by finance\n\n{CSV}".encode(),
    "empty rows": CSV.replace("\n", "\n,,,\n\n").encode(),
    "trailing delimiters": CSV.replace("\n", ",\n").encode(),
    "stray spaces": CSV.replace("id,", " id , ").replace("NA", " NA\u00a0").encode(),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return hf.read_table(tmp_path / "file", **options)

    return read


@pytest.mark.parametrize("name", FILES)
def test_text_files(read, name):
    pd.testing.assert_frame_equal(read(FILES[name]), TABLE)


def test_excel_parquet_and_zip(tmp_path):
    TABLE.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    TABLE.set_index("id").to_parquet(tmp_path / "a.parquet")
    TABLE.to_csv(tmp_path / "a.zip", index=False)
    for path in tmp_path.iterdir():
        pd.testing.assert_frame_equal(hf.read_table(path), TABLE)


def test_several_sheets_need_a_name(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name in ("2009", "2010"):
            TABLE.to_excel(book, sheet_name=name, index=False)
    with pytest.raises(hf.DataError, match="Several sheets have data: '2009', '2010'"):
        hf.read_table(tmp_path / "a.xlsx")
    pd.testing.assert_frame_equal(hf.read_table(tmp_path / "a.xlsx", sheet="2010"), TABLE)


def test_an_ambiguous_number_needs_the_decimal_mark(read):
    content = "id;x\na;1.234\nb;2.500\n"
    with pytest.raises(
        hf.DataError, match=r"'x' could have a decimal mark .* lines 2 .* --decimal"
    ):
        read(content)
    assert read(content, decimal=",")["x"].tolist() == [1234, 2500]
    assert read(content, decimal=".")["x"].tolist() == [1.234, 2.5]


def test_a_code_page_is_stated_and_can_be_named(read):
    content = "id,town\n1,Łódź\n".encode("cp1250")
    with pytest.warns(hf.FitWarning, match="read as Windows-1252"):
        read(content)
    assert read(content, encoding="cp1250")["town"].item() == "Łódź"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no rows of data"),
        (b"a,b\n", "no rows of data"),
        (b"1,2009,3\n2,2009,4\n", "Line 1 .* should name the columns"),
        (b"a,b,c\n1,2,3\n1,2,3\n1,2,3,4\n", "Line 4 has 4 cells"),
        (b"a,b,c\n1,2,3\n1,2,3\nTotal,4\n", "Line 4 has 2 cells"),
        (b'a,b\n1,x\n2,"y\n3,z\n', "Line 3 .*quote"),
        (gzip.compress(CSV.encode())[:-12], "cannot be read"),
        ("a,b\né,1\n".encode() + b"\xe9,2\n", "Line 3 is not utf-8"),
        (b"PAR1 and no more", "cannot be read"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a table|not utf-8"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_broken_files(read, content, message):
    with pytest.raises(hf.DataError, match=message):
        read(content)


def test_rows_swallowed_between_two_quotes_are_pointed_out(read):
    with pytest.warns(hf.FitWarning, match="Lines 2 to 4 were read as one row"):
        read('a,b\n1,"x\n2,y\n3,z"\n')
    assert read('a,b\n1,"High St,\nLeeds"')["b"].item() == "High St, Leeds"


LABELS = st.text("abcé=,;\"'| ", min_size=1, max_size=6).map(lambda s: "a" + " ".join(s.split()))


@given(
    st.lists(st.tuples(LABELS, st.integers(-(10**9), 10**9), st.floats(-1e12, 1e12)), min_size=1),
    st.sampled_from([(",", "."), ("\t", "."), (";", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_what_pandas_writes_comes_back(tmp_path_factory, rows, marks, encoding):
    table = pd.DataFrame([*rows, ("z", 0, 0.5)], columns=["label", "whole", "real"])
    path = tmp_path_factory.mktemp("reader") / "table.csv"
    table.to_csv(path, index=False, sep=marks[0], decimal=marks[1], encoding=encoding)
    pd.testing.assert_frame_equal(hf.read_table(path), table, check_exact=True)


def test_an_untidy_file_gives_the_clean_forecast(read, train, test):
    untidy = train.rename(columns={"x": "Âge du parc", "y": " Y", "year": "YEAR"})
    untidy.iloc[:9, untidy.columns.get_loc("kind")] = " " + untidy["kind"][:9].str.upper()
    with pytest.warns(hf.FitWarning, match="'kind' mixes letter case"):
        model = oracles.model(
            read(untidy.to_csv(sep=";", decimal=",")), formula="y ~ kind + `âge du parc`"
        )
    new = test.rename(columns={"x": "ÂGE DU PARC"}).assign(
        kind=test["kind"].str.upper(), id=test["id"].str.lower()
    )
    expected = oracles.quiet_fit(train).forecast(test)["mean"]
    np.testing.assert_allclose(model.fit("mle").forecast(new)["mean"], expected, 1e-9)
