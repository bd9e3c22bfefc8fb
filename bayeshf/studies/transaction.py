"""Replacing a folder's files all together or not at all, whatever stops the process.

New files are written to a hidden folder, with their manifest last. The old ones get a second name
in another, the new ones take their places, and the manifest's own move commits the change. While
the new manifest waits in its folder, the second names are the truth.
"""

import hashlib
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

from bayeshf.errors import DataError

if sys.platform != "win32":
    import fcntl

MANIFEST = "study.json"
_NEW, _OLD, _LOCK, _SOFT_LOCK = ".saving", ".replaced", ".lock", ".lock-held"
_ADDED = ".added"
"""A folder within `_OLD`, with the digest of each new file that replaces none."""
_PATIENCE = 300


def digest(path: Path) -> str | None:
    """The SHA-256 of a file, or `None` if there is no such file to read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other readers and writers out of a folder, and undo any unfinished save."""
    native = _has_locks(folder / _LOCK)
    lock = FileLock(folder / _LOCK) if native else SoftFileLock(folder / _SOFT_LOCK)
    try:
        lock.acquire(timeout=_PATIENCE)
    except Timeout:
        otherwise = "" if native else f" If none is running, delete {folder / _SOFT_LOCK}."
        raise DataError(
            f"Another program is using the study in {folder}. Try again.{otherwise}"
        ) from None
    try:
        _roll_back(folder)
        yield
    finally:
        lock.release()


def _has_locks(path: Path) -> bool:
    """Whether the system can lock this file. Some network and container mounts lack `flock`."""
    if sys.platform == "win32":
        return True
    with path.open("ab+") as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)  # then another program holds the lock
    return True


@contextmanager
def replacing_all(folder: Path) -> Iterator[Path]:
    """Yield a folder to write files and their manifest in. They replace those of a `locked` one."""
    try:
        (folder / _NEW).mkdir()
        yield folder / _NEW
        _commit(folder)
    except BaseException:
        with suppress(OSError):  # a reader still finds the old files, by their second names
            _roll_back(folder)
        raise
    shutil.rmtree(folder / _NEW, ignore_errors=True)
    shutil.rmtree(folder / _OLD, ignore_errors=True)


def _commit(folder: Path) -> None:
    new, old = folder / _NEW, folder / _OLD
    names = sorted(path.name for path in new.iterdir() if path.name != MANIFEST)
    (old / _ADDED).mkdir(parents=True)
    for name in names:
        if (folder / name).is_file():
            duplicate(folder / name, old / name)
        else:
            (old / _ADDED / name).write_text(str(digest(new / name)))
    for name in (*names, MANIFEST):
        os.replace(new / name, folder / name)


def duplicate(path: Path, second: Path) -> None:
    """Give a file a second name, which is never that of half a file."""
    try:
        os.link(path.resolve(), second)
    except OSError:  # not every file system has hard links
        unfinished = second.with_name(".unfinished")
        shutil.copy2(path, unfinished)
        os.replace(unfinished, second)


def _moved_in(folder: Path, records: Path) -> list[str]:
    """The names in `records` of the files that an uncommitted save has moved into `folder`."""
    new = folder / _NEW
    if not ((new / MANIFEST).exists() and records.is_dir()):
        return []
    return [p.name for p in records.iterdir() if p.name[0] != "." and not (new / p.name).exists()]


def _roll_back(folder: Path) -> None:
    """Undo an uncommitted save. This can itself be stopped at any point, and run again."""
    old = folder / _OLD
    for name in _moved_in(folder, old):
        os.replace(old / name, folder / name)
    for name in _moved_in(folder, old / _ADDED):
        if digest(folder / name) == (old / _ADDED / name).read_text():
            (folder / name).unlink()
    for name in (_OLD, _NEW):
        if (folder / name).exists():
            shutil.rmtree(folder / name)


@contextmanager
def reading(folder: Path) -> Iterator[Callable[[str], Path]]:
    """Yield where each file of the committed manifest is, and keep writers out meanwhile."""
    with ExitStack() as stack:
        if (folder / _NEW).exists() or (folder / MANIFEST).exists():
            with suppress(OSError):  # a folder that cannot be written to is read as it lies
                stack.enter_context(locked(folder))
        displaced = _moved_in(folder, folder / _OLD)
        yield lambda name: folder / _OLD / name if name in displaced else folder / name
