"""Keeping Python's garbage collector out of work that makes many objects and frees none."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from bayeshf.core.sharing import shared


@shared
@contextmanager
def uncollected() -> Iterator[None]:
    """Pause the collector, whose passes take a third of the time of importing or compiling."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
