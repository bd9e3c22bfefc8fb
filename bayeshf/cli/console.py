"""What the command line says. Results go to standard output, and all else to standard error."""

import re
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import typer

from bayeshf.errors import FitWarning

_ARGUMENT = re.compile(
    r"""`(\w+)`|\b(\w+)=(?:"([^"]*)"|'([^']*)'|(?=[ ,.]))|\b([a-z]+_[a-z_]+)\b(?![=('])"""
)
_options: set[str] = set()


def in_terms_of_options(text: Any) -> str:
    """Name options in a message: `as_of` as --as-of, and unmatched="drop" as --unmatched drop."""

    def option(found: re.Match[str]) -> str:
        name, value = found[1] or found[2] or found[5], found[3] or found[4]
        if name not in _options:
            return found[0]
        return " ".join(filter(None, [f"--{name.replace('_', '-')}", value]))

    return _ARGUMENT.sub(option, str(text))


def say(text: str, colour: str | None = None) -> None:
    typer.secho(text, err=True, fg=colour)


def caution(text: Any) -> None:
    say(f"Warning: {in_terms_of_options(text)}", "yellow")


def animated() -> bool:
    """Whether there is a terminal to draw progress bars on."""
    return sys.stderr.isatty()


@contextmanager
def stage(text: str) -> Iterator[None]:
    say(f"{text} ...")
    started = time.perf_counter()
    yield
    if (seconds := time.perf_counter() - started) >= 2:
        say(f"  took {seconds:.0f} s")


def show(title: str, table: Any) -> None:
    def number(value: float) -> str:
        return f"{value:,.{0 if value % 1 == 0 else 1 if abs(value) >= 100 else 3}f}"

    typer.secho(f"\n{title}", bold=True)
    typer.echo(table.rename_axis(None).to_string(float_format=number, na_rep=""))


@contextmanager
def plain_errors(options: Iterable[str]) -> Iterator[None]:
    """Show a user's mistake as one message with exit code 1, and each warning as one line, once.

    Both name the command's `options` where Python has arguments.
    """
    _options.clear()
    _options.update(options)
    with warnings.catch_warnings():
        warnings.simplefilter("default", FitWarning)
        once = cache(caution)  # by its text, wherever it comes from
        warnings.showwarning = lambda message, *_, **__: once(str(message))
        try:
            yield
        except BrokenPipeError:  # the reader has had enough, and Typer ends quietly
            raise
        except (ValueError, OSError) as error:
            say(f"Error: {in_terms_of_options(error)}", "red")
            raise typer.Exit(1) from None
        except MemoryError:
            say("Error: Out of memory. Use fewer draws, or a cluster with --scheduler.", "red")
            raise typer.Exit(1) from None
