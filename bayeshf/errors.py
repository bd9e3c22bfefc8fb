"""The exception and the warning that bayeshf raises."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


class DataError(ValueError):
    """User data was refused. The message names the column, example rows and how to fix it."""

    fault: Any = None
    """Internal: the message in parts, so that the errors of several partitions can be added up."""


class FitWarning(UserWarning):
    """A result was computed, but there is something to know before relying on it."""


class Note(str):
    """A warning's text, with the share of the expected cost that it puts in doubt."""

    stake: float


def at_stake(message: str, stake: float) -> Note:
    note = Note(message)
    note.stake = float(stake)
    return note


def warn(message: str, stake: float | None = None) -> None:
    """Issue a `FitWarning` that points at the caller's code, not at ours."""
    if (notes := _collector.get()) is not None:
        notes.append(message if stake is None else at_stake(message, stake))
    else:
        warnings.warn(message, FitWarning, skip_file_prefixes=(str(Path(__file__).parent),))


@contextmanager
def collected() -> Iterator[list[str]]:
    """Keep this thread's `warn` messages in a list, for the caller to pass on."""
    notes: list[str] = []
    token = _collector.set(notes)
    try:
        yield notes
    finally:
        _collector.reset(token)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Say what the `DataError`s of a block are about."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{subject}: {error}") from None


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise DataError(f"`{name}` is one of {', '.join(map(repr, choices))}, not {value!r}.")
