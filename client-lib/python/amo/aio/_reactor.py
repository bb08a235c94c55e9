"""The tie between one attachment and the event loop."""

import asyncio
import contextlib
import weakref
from collections.abc import Callable
from typing import TypeAlias, TypeVar

from .. import _native
from .._common import check_time

T = TypeVar("T")
# By a flight's key; those under None wait for any news. The inner dict is an ordered set.
Waiters: TypeAlias = dict[int | None, dict[asyncio.Future[None], None]]

# After this many results with no wait, the other tasks get a turn.
BUDGET = 64
# How often a reactor that is gone looks whether the daemon has all that it left.
LINGER = 0.1


def _wake(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)


def _turn(driver: _native.Driver, waiters: Waiters) -> None:
    for key in (*driver.turn(), None):
        for future in waiters.pop(key, ()):
            _wake(future)


def _retire(loop: asyncio.AbstractEventLoop, driver: _native.Driver, descriptor: int) -> None:
    if driver.flush(0):
        loop.remove_reader(descriptor)
    else:
        loop.call_later(LINGER, _retire, loop, driver, descriptor)


def _retire_soon(loop: asyncio.AbstractEventLoop, driver: _native.Driver, descriptor: int) -> None:
    # A loop that is closed has let go already.
    with contextlib.suppress(RuntimeError):
        loop.call_soon_threadsafe(_retire, loop, driver, descriptor)


class Reactor:
    """The loop watches the driver for as long as a handle, a message or a task has this."""

    def __init__(self, driver: _native.Driver) -> None:
        self.driver = driver
        self._loop = asyncio.get_running_loop()
        self._waiters: Waiters = {}
        self._budget = BUDGET
        descriptor = driver.fileno()
        self._loop.add_reader(descriptor, _turn, driver, self._waiters)
        weakref.finalize(self, _retire_soon, self._loop, driver, descriptor)

    def check_loop(self) -> None:
        if asyncio.get_running_loop() is not self._loop:
            raise RuntimeError("this amo handle belongs to another event loop")

    def keep(self) -> None:
        """Does nothing, but whoever holds this method keeps the loop watching."""

    async def _news(self, key: int | None, end: float | None = None) -> None:
        self._budget = BUDGET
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

    async def _share(self) -> None:
        self.check_loop()
        self._budget -= 1
        if self._budget < 0:
            self._budget = BUDGET
            await asyncio.sleep(0)

    async def until(self, attempt: Callable[[float], T | None], timeout: float | None = None) -> T:
        """Tries now and after each news. It cannot be cancelled after an attempt has succeeded."""
        check_time(timeout)
        end = None if timeout is None else self._loop.time() + timeout
        await self._share()
        while (result := attempt(0)) is None:
            if end is not None and self._loop.time() >= end:
                raise TimeoutError("nothing came in the time given")
            await self._news(None, end)
        return result

    async def follow(self, flight: _native.Flight, to_the_end: bool) -> None:
        """Waits until the flight has ended, or only until it has been sent."""
        await self._share()
        while (key := flight.watch(to_the_end)) is not None:
            await self._news(key)
