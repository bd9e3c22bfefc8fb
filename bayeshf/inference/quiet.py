"""Holding back PyMC's account of its work, on one thread and for one call."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_LOGGERS = (
    "pymc",
    "pymc.sampling.forward",
    "pymc.sampling.mcmc",
    "pymc.sampling.parallel",
    "pymc.stats.convergence",
)
"""A logger's filter does not see its children's records, so each that speaks is named."""


@contextmanager
def quiet_pymc() -> Iterator[None]:
    """Drop the lines that PyMC logs from this thread. No level or handler is changed."""
    thread = threading.get_ident()

    def of_another_thread(_: logging.LogRecord) -> bool:
        return threading.get_ident() != thread

    loggers = [logging.getLogger(name) for name in _LOGGERS]
    for logger in loggers:
        logger.addFilter(of_another_thread)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(of_another_thread)
