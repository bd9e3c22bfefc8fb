"""Writing a file so that it is either the old one or the new one, never half of each."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayeshf.errors import DataError


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise DataError(f"{path} is a folder. Give the name of a file to write.")
    if not path.parent.is_dir():
        raise DataError(f"There is no folder {path.parent} to write {path.name} in. Create it.")
    if not os.access(path.parent, os.W_OK):
        raise DataError(f"You may not write in the folder {path.parent}. Choose another.")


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
