"""Writing files: values as JSON, and a file that is the old one or the new one, never half."""

import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.errors import DataError
from bayeshf.terms.priors import Prior


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise DataError(f"{path} is a folder. Give the name of a file to write.")
    if not path.parent.is_dir():
        raise DataError(f"There is no folder {path.parent} to write {path.name} in. Create it.")
    check_folder(path.parent)


def check_folder(folder: Path) -> None:
    """Refuse a folder that could not be made or written in. Only trying shows that for sure."""
    nearest = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    if not nearest.is_dir():
        raise DataError(f"{nearest} is a file. Give a folder for the results.")
    try:
        # One attempt: on Windows, `tempfile` takes a refusal for a name in use, and tries on.
        (probe := nearest / f".probe-{secrets.token_hex(8)}").touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise DataError(
            f"You may not write in the folder {nearest} ({error.strerror}). Choose another."
        ) from None


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its place if the block finishes."""
    target = Path(path).expanduser().resolve()
    check_writable(target)
    partial = target.with_name(f".partial-{secrets.token_hex(4)}-{target.name}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)


def as_json(value: Any, reversible: bool = False) -> Any:
    """A value in the types that JSON holds. Keys become text, and so does any other object.

    If `reversible`, arrays and mappings are tagged and no text is made, so that `from_json` gives
    arrays back as arrays and integer keys as integers.
    """
    if isinstance(value, Prior):
        value = {"distribution": value.distribution, **value.parameters}
    if isinstance(value, Mapping | pd.Series):
        items = [[key, as_json(item, reversible)] for key, item in value.items()]
        return {"items": items} if reversible else {str(key): item for key, item in items}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()} if reversible else value.tolist()
    if isinstance(value, list | tuple):
        return [as_json(item, reversible) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if reversible or isinstance(value, str | int | float | None) else str(value)


def from_json(value: Any) -> Any:
    """The value that `as_json` was given, if it was `reversible`."""
    if isinstance(value, dict):
        if "array" in value:
            return np.array(value["array"])
        return {key: from_json(item) for key, item in value["items"]}
    return [from_json(item) for item in value] if isinstance(value, list) else value
