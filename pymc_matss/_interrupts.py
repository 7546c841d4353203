"""Holding Ctrl-C back while compiled code runs.

Numba runs Python code to hand a kernel's result back, and does not look for an exception there. A
KeyboardInterrupt that came during the kernel is raised at just that place, and kills the process.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

deferring = threading.Event()
"""Set while an interrupt would be held, so that inner blocks need not pay for holding it again."""


@contextmanager
def interrupt_deferred() -> Iterator[None]:
    """Deliver an interrupt when the block ends; a second one, at once."""
    handler = None if deferring.is_set() else signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield  # an outer block holds it, or no Python handler can run here
        return
    waiting: list[FrameType | None] = []

    def hold(number: int, frame: FrameType | None) -> None:
        if waiting:
            handler(number, waiting.pop())
        else:
            waiting.append(frame)

    signal.signal(signal.SIGINT, hold)
    try:
        deferring.set()
        yield
    finally:
        deferring.clear()
        signal.signal(signal.SIGINT, handler)
        if waiting:
            handler(signal.SIGINT, waiting.pop())
