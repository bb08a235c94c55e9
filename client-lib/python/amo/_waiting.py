"""Blocking in a way that Ctrl-C can end."""

import time
from collections.abc import Callable
from typing import TypeVar

from . import _native
from ._common import check_time, in_thread

T = TypeVar("T")
H = TypeVar("H", bound="Handle")

# Signal handlers run, and a close by another thread is seen, between spells of this length.
SPELL = 0.1


def until(attempt: Callable[[float], T | None], timeout: float | None = None) -> T:
    """Repeats an attempt, which waits for the time that it is given, until it gives something."""
    if timeout is None:
        while (result := attempt(SPELL)) is None:
            pass
        return result
    check_time(timeout)
    end = time.monotonic() + timeout
    while (result := attempt(min(SPELL, timeout))) is None:
        timeout = end - time.monotonic()
        if timeout <= 0:
            raise TimeoutError("nothing came in the time given")
    return result


def attach(work: Callable[[], T]) -> T:
    thread, future = in_thread(work)
    thread.join()
    return future.result()


class Handle:
    """A context manager that closes. It has the driver, without which a drop could block."""

    def __init__(self, driver: _native.Driver | None) -> None:
        self._driver = driver

    def _shut(self) -> None:
        """Ends its use."""
        raise NotImplementedError

    def _release(self) -> None:
        """Lets go of what had to last while the daemon got the rest."""

    def close(self) -> None:
        """Closes it, and waits until the daemon has all that was left to write."""
        driver, self._driver = self._driver, None
        self._shut()
        if driver:
            try:
                until(driver.flush)
            finally:
                self._release()

    def __enter__(self: H) -> H:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
