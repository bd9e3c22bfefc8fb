"""Working out a workbook's formulas, by the package `formulas` and by LibreOffice."""

import os
import subprocess

import formulas
import openpyxl


def by_formulas(path, only=None):
    """Cell values by sheet and address. `only` is one such cell, which is quicker than all."""
    model = formulas.ExcelModel()
    if only is None:
        model.loads(str(path))
    else:
        model.from_ranges(f"'{path.parent}/[{path.name}]{only[0].upper()}'!{only[1]}")
    solved = model.finish().calculate()
    cells = {key.rpartition("]")[2]: value for key, value in solved.items()}
    return lambda sheet, address: cells[f"{sheet.upper()}'!{address}"].value[0, 0]


def by_libreoffice(path):
    """In a German locale, where a number turned into text has a decimal comma."""
    german = os.environ | dict.fromkeys(("LANG", "LC_ALL"), "de_DE.UTF-8")
    profile, out = (path.parent / "profile").as_uri(), path.parent / "out"
    command = ["soffice", f"-env:UserInstallation={profile}", "--headless", "--convert-to", "xlsx"]
    subprocess.run(
        [*command, "--outdir", out, path], check=True, capture_output=True, timeout=300, env=german
    )
    book = openpyxl.load_workbook(out / path.name, data_only=True)
    return lambda sheet, address: book[sheet][address].value
