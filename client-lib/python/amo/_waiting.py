"""Blocking in a way that Ctrl-C can end."""

import time
from collections.abc import Callable
from typing import TypeVar

from . import _native
from ._common import check_time, in_thread

T = TypeVar("T")
H = TypeVar("H", bound="Handle")

# Signal handlers run, and a close by another thread is seen, between waits of this many seconds.
WAIT_SLICE = 0.1


def until(attempt: Callable[[float], T | None], timeout: float | None = None) -> T:
    """Repeats an attempt, which waits for the time that it is given, until it gives something."""
    if timeout is None:
        while (result := attempt(WAIT_SLICE)) is None:
            pass
        return result
    check_time(timeout)
    end = time.monotonic() + timeout
    while (result := attempt(min(WAIT_SLICE, timeout))) is None:
        timeout = end - time.monotonic()
        if timeout <= 0:
            raise TimeoutError("nothing came in the time given")
    return result


def attach(work: Callable[[], T]) -> T:
    thread, future = in_thread(work)
    thread.join()
    return future.result()


class Handle:
    """A context manager that closes. It holds the driver, without which a drop could block."""

    def __init__(self, driver: _native.Driver | None) -> None:
        self._driver = driver

    def _begin_close(self) -> None:
        """Makes every later use raise `Closed`."""
        raise NotImplementedError

    def _finish_close(self) -> None:
        """Frees what had to be kept until the daemon had all that was left to write."""

    def close(self) -> None:
        """Closes it, and waits until the daemon has all that was left to write."""
        driver, self._driver = self._driver, None
        self._begin_close()
        if driver:
            try:
                until(driver.flush)
            finally:
                self._finish_close()

    def __enter__(self: H) -> H:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
