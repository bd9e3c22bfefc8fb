"""Reading tables as people save them: unpacking a file, and telling its format from its bytes."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from bayeshf.core.sharing import keeping_filters
from bayeshf.data import size_limits
from bayeshf.data.columns import listing, tidy, without_dictionaries
from bayeshf.data.files import delimited, header
from bayeshf.data.files.spelling import typed
from bayeshf.errors import DataError, about

_ZIP = b"PK\x03\x04"
_PACKED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_READ = {
    "parquet": rb"PAR1",
    "feather": rb"ARROW1|FEA1",
    "arrow stream": rb"\xff\xff\xff\xff",
    "stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
}
_OTHERS = {
    "an R data file": rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]",
    "an SPSS file": rb"\$FL[23]",
    "an SQLite database": rb"SQLite format 3",
    "a DuckDB database": rb"(?s).{8}DUCK",
    "an Access database": rb"\x00\x01\x00\x00Standard (Jet|ACE)",
    "an HDF5 or NetCDF file, such as a saved fit": rb"\x89HDF|CDF[\x01\x02]",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a NumPy file": rb"\x93NUMPY",
    "an ORC file": rb"ORC[\x00-\x1f]",
    "an Avro file": rb"Obj\x01",
    "a PDF document": rb"%PDF-",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "a 7-Zip or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "a tar archive": rb"(?s).{257}ustar",
    "JSON": rb"(\xef\xbb\xbf)?\s*(\[\s*[\[{]|\{\s*\"[^\"]*\"\s*:)",
    "an HTML or XML page": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)",
}
_CHUNK = 1 << 24


@keeping_filters
def read_table(
    path: str | PathLike[str],
    *,
    text: Collection[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV (plain or compressed), Excel, Parquet, Feather, Stata or SAS.

    The format, encoding, delimiter, header row and decimal mark are found from the content.
    Columns of numbers become numbers, unless a value such as `007` shows that they are codes.
    In a column of labels only an empty cell is missing, so a category called `NA` survives.

    Parameters
    ----------
    path : str or Path
        The file, or a folder of Parquet files.
    text : list of str
        Columns to keep as text whatever they hold.
    sheet : str, optional
        The worksheet, when several have data.
    encoding : str, optional
        For a file that is neither Unicode nor Windows-1252, such as `"cp1250"`.
    decimal : {".", ","}, optional
        For a file in which nothing shows how to read `1.234`.

    Returns
    -------
    DataFrame

    Raises
    ------
    DataError
        If the file cannot be read, or could be read in two ways.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("book.csv").write_text("Policy;Value\\n007;1.234,50\\n")
    >>> hf.read_table("book.csv").iloc[0].to_dict()
    {'Policy': '007', 'Value': 1234.5}
    """
    table = read_by_line(path, text=text, sheet=sheet, encoding=encoding, decimal=decimal)
    return table.reset_index(drop=True)


def read_by_line(
    path: str | PathLike[str],
    *,
    text: Collection[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Do as `read_table` does, with the file's line numbers as the index for later messages."""
    path = Path(path).expanduser()
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    if not path.exists():
        raise DataError(f"There is no file {path}. Check the name and the folder.")
    try:
        with about(str(path)):
            return _read(path, [text] if isinstance(text, str) else text, sheet, encoding, decimal)
    except DataError:
        raise
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise DataError(f"{path} cannot be read ({error}). Save or copy it again.") from error


def _read(
    path: Path, text: Collection[str], sheet: str | None, encoding: str | None, decimal: str | None
) -> pd.DataFrame:
    if path.is_dir():
        return typed_table(path, "parquet", encoding)
    raw = unpacked(path)
    kind, delimiter = identify(raw), None
    if kind == "text":
        cells, delimiter = delimited.cells_of(delimited.as_utf8(raw, encoding, path))
    elif kind == "workbook":
        from bayeshf.data.files.workbook import worksheet  # its libraries take long to import

        cells = header.table_of(worksheet(raw, sheet))
    else:
        return typed_table(raw, kind, encoding)
    del raw
    pa.default_memory_pool().release_unused()  # the parser's buffers
    return typed(cells, text, decimal, delimiter)


def unpacked(path: Path) -> bytes:
    """A file's content, out of any gzip, bzip2, xz, Zstandard or zip that it is in."""
    raw = path.read_bytes()
    for start, opener in _PACKED.items():
        if re.match(start, raw):
            return _within_limit(opener(io.BytesIO(raw)))
    if not raw.startswith(_ZIP):
        return raw
    archive = zipfile.ZipFile(io.BytesIO(raw))
    _check_size(sum(member.file_size for member in archive.infolist()))
    names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
    if any(name.startswith(("word/", "ppt/")) for name in names):
        raise DataError("This is a Word or PowerPoint file. Save its table as CSV or Excel.")
    if not {"[Content_Types].xml", "content.xml"}.isdisjoint(names):
        return raw
    if len(names) != 1:
        raise DataError(f"The archive holds {listing(names)}. Unpack the one to read.")
    return _within_limit(archive.open(names[0]))


def _within_limit(stream: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        _check_size(content.tell() + len(chunk))
        content.write(chunk)
    return content.getvalue()


def _check_size(size: int) -> None:
    if size > size_limits.UNPACKED_BYTES:
        raise DataError(
            f"It unpacks to more than the limit of {size_limits.UNPACKED_BYTES / 1e9:g} GB. "
            "Keep only the columns that you need, or use Parquet."
        )


def identify(raw: bytes) -> str:
    """The name of a format that can be read. Any other that is known is refused by name."""
    head = raw[:512]
    for name, start in _OTHERS.items():
        if re.match(start, head):
            raise DataError(
                f"This is {name}, not a table that can be read. Save it as CSV, Excel or Parquet."
            )
    return next((name for name, start in _READ.items() if re.match(start, head)), "text")


def typed_table(source: Path | bytes, kind: str, encoding: str | None) -> pd.DataFrame:
    """A table from a format that knows its columns' types. A folder is Parquet."""
    if isinstance(source, Path):
        table = pd.read_parquet(source)
        table = table.assign(
            **{key: plain_key(table[key]) for key in partition_keys(source) & set(table)}
        )
    elif kind == "parquet":
        table = pd.read_parquet(io.BytesIO(source))
    elif kind == "feather":
        table = pd.read_feather(io.BytesIO(source))
    elif kind == "arrow stream":
        table = pa.ipc.open_stream(source).read_pandas()
    elif kind == "stata":
        table = pd.read_stata(io.BytesIO(source))
    else:
        usual = "infer" if kind == "sas7bdat" else "latin-1"
        table = pd.read_sas(io.BytesIO(source), format=kind, encoding=encoding or usual)
        # The transport format has no exact zero in pandas: it comes out as 16 ** -65.
        table = table.replace(16.0**-65, 0.0)
    if kind in ("parquet", "feather", "arrow stream"):
        table = without_dictionaries(table)
    named = [name for name in table.index.names if name and not str(name).startswith("__")]
    return table.reset_index(drop=not named or set(named) <= set(table)).rename(columns=tidy)


def partition_keys(folder: Path) -> set[str]:
    return {path.name.split("=")[0] for path in folder.rglob("*=*") if path.is_dir()}


def plain_key(key: pd.Series) -> pd.Series:
    """A partition key, which Parquet hands back as a category, as the numbers or text it holds."""
    text = key.astype("str")
    numbers = pd.to_numeric(text, errors="coerce")
    return numbers if numbers.notna().equals(key.notna()) else text
