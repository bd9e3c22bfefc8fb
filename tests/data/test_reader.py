"""Files as people save them give the table of a clean file, or a message that names the cause."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import openpyxl
import oracles
import pandas as pd
import pyreadstat
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st

import bayeshf as hf
from bayeshf.data import size_limits
from bayeshf.data.files.reader import read_by_line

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
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "This is a picture"),
        (b"%PDF-1.7 \xe2\xe3", "This is a PDF"),
        (gzip.compress(b"RDX3\nX\n"), "This is an R data file"),
        (b"$FL2@(#) IBM SPSS \xff", "This is an SPSS file"),
        (b'[{"a": 1, "b": 2}]', "This is JSON"),
        (b'a,b\n1,x\n2,"y', "Line 3 .*quote"),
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


@pytest.mark.filterwarnings("error::bayeshf.FitWarning")
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["10%", "2.5 %", "0"], [0.1, 0.025, 0]),
        (["$1,200.50", "($30)", "-$4"], [1200.5, -30, -4]),
        (["1.200,50 €", "3,25 €", "7 €"], [1200.5, 3.25, 7]),
        (["1", ".", "\\N"], [1, np.nan, np.nan]),
        (["+1", "−2", "3"], [1, -2, 3]),
        (["1.5", "2.50", "NULL"], [1.5, 2.5, np.nan]),
        (["$5", "€5", "5"], ["$5", "€5", "5"]),
        (["10%", "5", "3%"], ["10%", "5", "3%"]),
        (["12E3", "12000", "7"], ["12E3", "12000", "7"]),
        (["NA", "NA", "NA"], ["NA", "NA", "NA"]),
    ],
)
def test_cells(read, cells, expected):
    table = read("id\tvalue\n" + "".join(f"p{i}\t{cell}\n" for i, cell in enumerate(cells)))
    assert table["value"].tolist() == pytest.approx(expected, nan_ok=True)


def test_codes_that_are_equal_as_numbers_stay_distinct(read, train, test):
    codes = {"a": "1.1", "b": "1.10", "c": "1.2"}
    with pytest.warns(hf.FitWarning, match="'1.1', '1.10'"):
        rows = read(train.replace({"kind": codes}).to_csv(index=False))
    fit = oracles.quiet_fit(rows, formula="y ~ C(kind) + x")
    assert fit.loglik == pytest.approx(oracles.quiet_fit(train).loglik)
    with pytest.raises(hf.DataError, match="any of several fitted labels"):
        fit.forecast(read(test[test["kind"] == "b"].replace({"kind": codes}).to_csv(index=False)))


@pytest.mark.parametrize("delimiter", ",\t|")
def test_an_ambiguous_decimal_mark_is_pointed_out_whatever_the_delimiter(read, delimiter):
    content = f"id{delimiter}x\na{delimiter}1.234\nb{delimiter}2.500\n"
    with pytest.warns(hf.FitWarning, match="decimal mark"):
        assert read(content)["x"].tolist() == [1.234, 2.5]
    assert read(content, decimal=",")["x"].tolist() == [1234, 2500]


def test_what_is_odd_far_down_a_long_file_is_found_on_its_line(tmp_path):
    lines = ["Title", "id,x,note", *(f"p{i},{i}.5,fine" for i in range(30_000))]
    lines[9000:9003] = ['q,1,"two\nlines"', "", "id,x,note"]
    (path := tmp_path / "long.csv").write_text("\n".join([*lines, "last,007, padded "]))
    table = read_by_line(path)
    assert len(table) == 29_999
    assert table.loc[30_004].tolist() == ["last", "007", "padded"]
    assert table.loc[9001, "note"] == "two lines"
    path.write_text("\n".join([*lines, "Total,4"]))
    with pytest.raises(hf.DataError, match="Line 30004 has 2 cells"):
        read_by_line(path)


def test_other_formats_and_layouts(tmp_path):
    table = TABLE.set_axis(["id", "year", "amount", "region"], axis=1).assign(
        region=["N", "S", "W"]
    )
    table.to_stata(tmp_path / "a.dta", write_index=False)
    table.to_stata(tmp_path / "b.dta", write_index=False, version=118)
    table.to_feather(tmp_path / "a.feather")
    table.to_csv(tmp_path / "row-names.csv", index_label=False)
    table.to_parquet(tmp_path / "folder", partition_cols=["year"])
    with pd.ExcelWriter(tmp_path / "hidden.xlsx", engine="openpyxl") as writer:
        for name in ("Lists", "Claims"):
            table.to_excel(writer, sheet_name=name, index=False)
        writer.book.active, writer.book["Lists"].sheet_state = 1, "hidden"
    for path in tmp_path.iterdir():
        found = hf.read_table(path)[list(table)]
        assert found["year"].dtype.kind == "i"
        pd.testing.assert_frame_equal(found, table, check_dtype=False)


def test_a_sas_transport_file(tmp_path):
    table = pd.DataFrame(
        {"ID": ["a", "b", "c"], "CLAIMS": [0.0, 2.0, np.nan], "AMOUNT": [0.1, -5.0, 1e6]}
    )
    pyreadstat.write_xport(table, tmp_path / "a.xpt", file_format_version=5)
    pd.testing.assert_frame_equal(hf.read_table(tmp_path / "a.xpt"), table, atol=0, rtol=1e-14)


def test_error_cells_and_formulas_without_a_value_are_named(tmp_path, train):
    train.to_excel(path := tmp_path / "a.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active["F3"], book.active["F9"] = "#REF!", "=F8+1"
    book.save(path)
    with pytest.warns(hf.FitWarning, match=r"F3 \(#REF!\), F9 \(a formula without a value\)"):
        table = read_by_line(path)
    with pytest.raises(hf.DataError, match=r"'y' is not a number in lines 3 \('#REF!'\), 9"):
        oracles.model(table)


@pytest.mark.parametrize("suffix", ["csv.gz", "csv.bz2", "csv.xz", "zip", "xlsx"])
def test_a_file_that_unpacks_beyond_the_limit_is_refused(tmp_path, monkeypatch, train, suffix):
    monkeypatch.setattr(size_limits, "UNPACKED_BYTES", 1000)
    (train.to_excel if suffix == "xlsx" else train.to_csv)(tmp_path / f"a.{suffix}")
    with pytest.raises(hf.DataError, match="unpacks to more than the limit"):
        hf.read_table(tmp_path / f"a.{suffix}")


def test_a_stray_byte_ahead_of_utf_8_text_is_refused(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"a,b\nZ\xfcrich,1\n" + "Zürich,2\nGenève,3\n".encode())
    with pytest.raises(hf.DataError, match="Line 2 is not utf-8"):
        hf.read_table(tmp_path / "a.csv")


def test_a_table_that_was_read_can_be_edited(tmp_path):
    (tmp_path / "a.csv").write_text("whole,gap,real,text,empty\n1,2,3.5,a,\n4,,6,b,\n")
    table = hf.read_table(tmp_path / "a.csv")
    table.loc[0] = [7, 7.0, 7.0, "c", 7.0]
    assert table.loc[0].tolist() == [7, 7, 7, "c", 7]


@pytest.mark.parametrize("kind", ["xls", "ods"])
def test_an_error_cell_of_an_older_or_open_workbook_is_named(tmp_path, kind):
    path = tmp_path / f"book.{kind}"
    if kind == "xls":
        sheet = (book := xlwt.Workbook()).add_sheet("S")
        for row, values in enumerate([("id", "y"), (1, 1), (1, 1), (3,)]):
            for column, value in enumerate(values):
                sheet.write(row, column, value)
        sheet.row(3).set_cell_error(1, "#DIV/0!")
        book.save(path)
    else:
        text = (
            '<table:table-cell office:value-type="string" {}><text:p>{}</text:p></table:table-cell>'
        )
        one = '<table:table-cell office:value-type="float" office:value="1" {}/>'
        error = text.format('office:string-value="" calcext:value-type="error"', "#DIV/0!")
        rows = [
            (1, text.format("", "id") + text.format("", "y")),
            (2, one.format('table:number-columns-repeated="2"')),
            (1, one.format("") + error),
        ]
        row = '<table:table-row table:number-rows-repeated="{}">{}</table:table-row>'
        oasis = "urn:oasis:names:tc:opendocument:xmlns"
        spaces = " ".join(
            f'xmlns:{n}="{oasis}:{n}:1.0"' for n in ("office", "table", "text", "manifest")
        )
        calc = "urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"
        table = f'<table:table table:name="S">{"".join(row.format(*r) for r in rows)}</table:table>'
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr(
                "META-INF/manifest.xml", f"<manifest:manifest {spaces}></manifest:manifest>"
            )
            archive.writestr(
                "content.xml", f'<office:body {spaces} xmlns:calcext="{calc}">{table}</office:body>'
            )
    with pytest.warns(hf.FitWarning, match=r"B4 \(#DIV/0!\)"):
        assert hf.read_table(path)["y"].iloc[-1] == "#DIV/0!"
