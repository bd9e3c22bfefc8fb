"""Replacing a folder's files all at once, so that whatever happens it holds the old or the new.

New files are written to a hidden folder, with their manifest last. The old ones get a second name
in another, the new ones take their places, and the manifest's own move commits the change. While
the new manifest waits in its folder, the second names are the truth.
"""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from bayeshf.errors import DataError

MANIFEST = "study.json"
_NEW, _OLD, _LOCK = ".saving", ".replaced", ".lock"
_PATIENCE = 300


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    try:
        with FileLock(folder / _LOCK, timeout=_PATIENCE):
            yield
    except Timeout:
        raise DataError(f"Another program is saving a study in {folder}. Try again.") from None


@contextmanager
def replacing_all(folder: Path, outdated: Callable[[], Iterable[str]]) -> Iterator[Path]:
    """Yield a folder to write files and their manifest in. They replace those of `folder`.

    The `outdated` files are the last manifest's. Any others are the user's, and stay.
    """
    with _locked(folder):
        _roll_back(folder)
        stale = set(outdated())
        try:
            (folder / _NEW).mkdir()
            yield folder / _NEW
            names = _commit(folder)
        except BaseException:
            with suppress(OSError):  # a reader still finds the old files, by their second names
                _roll_back(folder)
            raise
        shutil.rmtree(folder / _NEW, ignore_errors=True)
        shutil.rmtree(folder / _OLD, ignore_errors=True)
        for name in stale - set(names):
            with suppress(OSError):  # the manifest no longer lists it
                (folder / name).unlink()


def _commit(folder: Path) -> list[str]:
    new, old = folder / _NEW, folder / _OLD
    names = sorted(path.name for path in new.iterdir() if path.name != MANIFEST)
    old.mkdir()
    for name in names:
        if (folder / name).is_file():
            _keep(folder / name, old / name)
    for name in (*names, MANIFEST):
        os.replace(new / name, folder / name)
    return names


def _keep(path: Path, second: Path) -> None:
    try:
        os.link(path, second)
    except OSError:  # not every file system has hard links
        unfinished = second.with_name(".unfinished")
        shutil.copy2(path, unfinished)
        os.replace(unfinished, second)


def _displaced(folder: Path) -> list[str]:
    """The files that an uncommitted save has replaced."""
    new, old = folder / _NEW, folder / _OLD
    if not ((new / MANIFEST).exists() and old.is_dir()):
        return []
    return [p.name for p in old.iterdir() if p.name[0] != "." and not (new / p.name).exists()]


def _roll_back(folder: Path) -> None:
    for name in _displaced(folder):
        os.replace(folder / _OLD / name, folder / name)
    for name in (_OLD, _NEW):
        if (folder / name).exists():
            shutil.rmtree(folder / name)


@contextmanager
def reading(folder: Path) -> Iterator[Callable[[str], Path]]:
    """Yield where each file of the committed manifest is, and keep writers out meanwhile."""
    with ExitStack() as stack:
        with suppress(OSError):  # a folder that cannot be written to is read as it lies
            if (folder / _LOCK).exists() or (folder / _NEW).exists():
                stack.enter_context(_locked(folder))
                _roll_back(folder)
        displaced = _displaced(folder)
        yield lambda name: folder / _OLD / name if name in displaced else folder / name
