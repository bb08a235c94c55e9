"""Runs one attachment's driver on the event loop, and wakes the tasks that wait on it."""

import asyncio
import contextlib
import weakref
from collections.abc import Callable
from typing import TypeAlias, TypeVar

from .. import _native
from .._common import check_time

T = TypeVar("T")
# By a message's key; the futures under None wake at every turn. The inner dict is an ordered set.
Waiters: TypeAlias = dict[int | None, dict[asyncio.Future[None], None]]

# After this many results with no wait, the other tasks get a turn.
RESULTS_PER_YIELD = 64
# Once a reactor is collected, how often to check whether the daemon has all that was left to write.
FLUSH_POLL_PERIOD = 0.1


def _wake(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)


def _turn(driver: _native.Driver, waiters: Waiters) -> None:
    for key in (*driver.turn(), None):
        for future in waiters.pop(key, ()):
            _wake(future)


def _unregister(loop: asyncio.AbstractEventLoop, driver: _native.Driver, descriptor: int) -> None:
    if driver.flush(0):
        loop.remove_reader(descriptor)
    else:
        loop.call_later(FLUSH_POLL_PERIOD, _unregister, loop, driver, descriptor)


def _unregister_soon(
    loop: asyncio.AbstractEventLoop, driver: _native.Driver, descriptor: int
) -> None:
    # A loop that is closed has let go already.
    with contextlib.suppress(RuntimeError):
        loop.call_soon_threadsafe(_unregister, loop, driver, descriptor)


class Reactor:
    """The loop watches the driver for as long as a handle, a message or a task has this."""

    def __init__(self, driver: _native.Driver) -> None:
        self.driver = driver
        self._loop = asyncio.get_running_loop()
        self._waiters: Waiters = {}
        self._budget = RESULTS_PER_YIELD
        descriptor = driver.fileno()
        self._loop.add_reader(descriptor, _turn, driver, self._waiters)
        weakref.finalize(self, _unregister_soon, self._loop, driver, descriptor)

    def check_loop(self) -> None:
        if asyncio.get_running_loop() is not self._loop:
            raise RuntimeError("this amo handle belongs to another event loop")

    def keep_alive(self) -> None:
        """Does nothing, but whoever holds this method keeps the loop watching."""

    async def _next_turn(self, key: int | None, end: float | None = None) -> None:
        self._budget = RESULTS_PER_YIELD
        future = self._loop.create_future()
        waiting = self._waiters.setdefault(key, {})
        waiting[future] = None
        timer = None if end is None else self._loop.call_at(end, _wake, future)
        try:
            await future
        finally:
            del waiting[future]
            if not waiting and self._waiters.get(key) is waiting:
                del self._waiters[key]
            if timer:
                timer.cancel()

    async def _yield_if_due(self) -> None:
        self.check_loop()
        self._budget -= 1
        if self._budget < 0:
            self._budget = RESULTS_PER_YIELD
            await asyncio.sleep(0)

    async def until(self, attempt: Callable[[float], T | None], timeout: float | None = None) -> T:
        """Tries now and after each turn. It cannot be cancelled after an attempt has succeeded."""
        check_time(timeout)
        end = None if timeout is None else self._loop.time() + timeout
        await self._yield_if_due()
        while (result := attempt(0)) is None:
            if end is not None and self._loop.time() >= end:
                raise TimeoutError("nothing came in the time given")
            await self._next_turn(None, end)
        return result

    async def wait_for_stage(self, driven: _native.DrivenMessage, until_ended: bool) -> None:
        """Waits until the message has ended, or only until it has been sent."""
        await self._yield_if_due()
        while (key := driven.watch(until_ended)) is not None:
            await self._next_turn(key)
