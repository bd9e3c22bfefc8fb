"""Reading tables as people save them."""

import lzma
import zipfile
import zlib
from collections.abc import Collection
from os import PathLike
from pathlib import Path

import pandas as pd
import pyarrow as pa

from bayeshf.data.files import delimited, formats, header
from bayeshf.data.files.spelling import typed
from bayeshf.errors import DataError, about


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
    """`read_table`, indexed by the file's line numbers so that later messages can quote them."""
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
        return formats.typed_table(path, "parquet", encoding)
    raw = formats.unpacked(path)
    kind, delimiter = formats.identify(raw), None
    if kind == "text":
        cells, delimiter = delimited.cells_of(delimited.as_utf8(raw, encoding, path))
    elif kind == "workbook":
        from bayeshf.data.files.workbook import worksheet  # its libraries take long to import

        cells = header.table_of(worksheet(raw, sheet))
    else:
        return formats.typed_table(raw, kind, encoding)
    del raw
    pa.default_memory_pool().release_unused()  # the parser's buffers
    return typed(cells, text, decimal, delimiter)
