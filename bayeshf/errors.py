"""The exception and the warning that bayeshf raises."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_collector: ContextVar[list["Note"] | None] = ContextVar("collector", default=None)


class DataError(ValueError):
    """User data was refused. The message names the column, example rows and how to fix it.

    `code` names the kind of mistake, and `column` the column that has it, if one does.
    """

    fault: Any = None
    """Internal: the rows at fault, so that the errors of several partitions can be added up."""
    subject: str = ""

    def __init__(self, *args: Any, code: str = "refused", column: Any = None) -> None:
        super().__init__(*args)
        self.code, self.column = code, column


class Note(str):
    """A warning as a record. It is its own text, and its `code` says what it is about.

    `stake` is the share of the expected cost that it puts in doubt, and `advice` its last part.
    """

    code: str
    stake: float | None
    finding: str
    advice: str

    @classmethod
    def of(cls, code: str, finding: str, advice: str = "", stake: float | None = None) -> "Note":
        note = cls(f"{finding} {advice}" if advice else finding)
        note.code, note.finding, note.advice = code, finding, advice
        note.stake = None if stake is None else float(stake)
        return note


class FitWarning(UserWarning):
    """A result was computed, but there is something to know before relying on it.

    `code` names the kind of warning, and `stake` is the share of the expected cost in doubt.
    """

    @property
    def code(self) -> str | None:
        return getattr(self.args[0], "code", None)

    @property
    def stake(self) -> float | None:
        return getattr(self.args[0], "stake", None)


def warn(code: str, message: str, stake: float | None = None) -> None:
    pass_on([Note.of(code, message, stake=stake)])


def pass_on(notes: Iterable[Note]) -> None:
    """Issue `FitWarning`s that point at the caller's code, not at ours."""
    for note in notes:
        if (kept := _collector.get()) is not None:
            kept.append(note)
        else:
            warnings.warn(FitWarning(note), skip_file_prefixes=(str(Path(__file__).parent),))


@contextmanager
def collected() -> Iterator[list[Note]]:
    """Keep this thread's `warn` messages in a list, for the caller to pass on."""
    notes: list[Note] = []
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
        named = DataError(f"{subject}: {error}", code=error.code, column=error.column)
        named.fault, named.subject = error.fault, subject
        raise named from None


@contextmanager
def without(*codes: str) -> Iterator[None]:
    """Hold back the warnings of a block that have these codes."""
    notes: list[Note] = []
    try:
        with collected() as notes:
            yield
    finally:
        pass_on(note for note in notes if note.code not in codes)


FROM_IDATA = "Make a fit of PyMC's draws with model.from_idata(idata)."


def refuse_tree(name: str, value: Any) -> None:
    """Refuse xarray's draws in place of a fit. This module loads without xarray."""
    if type(value).__module__.startswith("xarray."):
        raise DataError(f"`{name}` takes a fit, not a {type(value).__name__}. {FROM_IDATA}")


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise DataError(f"`{name}` is one of {', '.join(map(repr, choices))}, not {value!r}.")
