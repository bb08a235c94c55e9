"""Opening and closing."""

import asyncio
from collections.abc import Callable, Coroutine, Generator
from typing import Any, Generic, TypeVar

from .._common import in_thread
from .._errors import Closed
from ._reactor import Reactor

T = TypeVar("T")
H = TypeVar("H", bound="Handle")


async def attach(work: Callable[[], T]) -> T:
    return await asyncio.wrap_future(in_thread(work)[1])


class Handle:
    """An asynchronous context manager that closes."""

    def __init__(self, reactor: Reactor) -> None:
        self._open_reactor: Reactor | None = reactor

    @property
    def _reactor(self) -> Reactor:
        if self._open_reactor is None:
            raise Closed(f"this {type(self).__name__.lower()} is closed")
        return self._open_reactor

    def _begin_close(self) -> None:
        """Makes every later use raise `Closed`."""
        raise NotImplementedError

    def _finish_close(self) -> None:
        """Frees what had to be kept until the daemon had all that was left to write."""

    async def aclose(self) -> None:
        """Closes it, and waits until the daemon has all that was left to write."""
        reactor, self._open_reactor = self._open_reactor, None
        self._begin_close()
        if reactor:
            reactor.driver.wake()
            try:
                await reactor.until(reactor.driver.flush)
            finally:
                self._finish_close()

    async def __aenter__(self: H) -> H:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()


class Opening(Generic[H]):
    """A handle that is yet to be made: `await` this, or use it in `async with`."""

    def __init__(self, work: Coroutine[Any, Any, H]) -> None:
        self._work = work

    def __await__(self) -> Generator[Any, None, H]:
        return self._work.__await__()

    async def __aenter__(self) -> H:
        self._handle = await self._work
        return self._handle

    async def __aexit__(self, *_: object) -> None:
        await self._handle.aclose()
