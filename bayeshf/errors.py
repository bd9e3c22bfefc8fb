"""The exception and the warning that bayeshf raises."""

import warnings
from pathlib import Path


class DataError(ValueError):
    """User data was refused. The message names the column, example rows and the mend."""


class FitWarning(UserWarning):
    """A result was computed, but there is something to know before relying on it."""


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the caller's code, not at ours."""
    warnings.warn(message, FitWarning, skip_file_prefixes=(str(Path(__file__).parent),))
