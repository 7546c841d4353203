"""Saying what long work is under way, such as compiling, where no progress bar can."""

import logging
import multiprocessing
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger("pymc.matss")  # under PyMC's logger, to be shown and silenced with it

SLOW_SECONDS = 8.0

_TAKING_QUIET = ("pymc.sampling.mcmc.sample", "pymc_matss.workflow.fitting.fit")

_SPEAKING_PROCESSES = ("MainProcess", "worker_chain_0")
"""Chains do the same work side by side, so PyMC's first worker speaks for them all."""


def _may_speak() -> bool:
    """Not under `quiet=True`. That is read from the call stack, since PyMC does not pass it on."""
    for frame, _ in traceback.walk_stack(None):
        caller = f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"
        if caller in _TAKING_QUIET and frame.f_locals.get("quiet"):
            return False
    return multiprocessing.current_process().name in _SPEAKING_PROCESSES


class Notice:
    """A message that is logged at most once."""

    def __init__(self, message: str) -> None:
        self._message, self._said = message, False

    def _say(self) -> None:
        self._said = True
        _log.info(self._message)

    def now(self) -> None:
        if not self._said and _may_speak():
            self._say()

    @contextmanager
    def if_slow(self) -> Iterator[None]:
        """Log the message when the block has run for `SLOW_SECONDS`, if it runs so long."""
        if self._said or not _may_speak():
            yield
            return
        timer = threading.Timer(SLOW_SECONDS, self._say)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()  # so that no thread is left when PyMC forks
