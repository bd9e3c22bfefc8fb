"""What the command line says. Results go to standard output, and all else to standard error."""

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from bayeshf.errors import FitWarning

FIRST_RUN = "The first fit after installing compiles the model, which takes about a minute."


def say(text: str, colour: str | None = None) -> None:
    typer.secho(text, err=True, fg=colour)


def caution(text: Any) -> None:
    say(f"Warning: {text}", "yellow")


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
def plain_errors() -> Iterator[None]:
    """A user's mistake is one message and exit code 1. A warning is one line, shown once."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", FitWarning)
        warnings.showwarning = lambda message, *_, **__: caution(message)
        try:
            yield
        except BrokenPipeError:  # the reader has had enough, and Typer ends quietly
            raise
        except (ValueError, OSError) as error:
            say(f"Error: {error}", "red")
            raise typer.Exit(1) from None
        except MemoryError:
            say("Error: Out of memory. Use fewer draws, or a cluster with --scheduler.", "red")
            raise typer.Exit(1) from None
