"""Durable streams."""

import asyncio
import itertools
import weakref
from contextlib import closing
from functools import partial

from .. import _native
from .._common import Data, Socket, as_bytes
from .._positions import Positions
from ._handle import Handle, Opening, attach
from ._reactor import Reactor

# A task's `id` may be a dead task's too, so each gets a number of its own.
_task_numbers: "weakref.WeakKeyDictionary[asyncio.Task[object], int]" = weakref.WeakKeyDictionary()
_numbers = itertools.count()


class Stream(Positions, Handle):
    """`amo.Stream` for asyncio. Its messages arrive in the order of their numbers.

    A `start_send` or `start_call` that is cancelled has sent nothing. Any other wait leaves its
    message to go on.
    """

    def __init__(self, name: str, native: _native.Stream) -> None:
        Positions.__init__(self, name, native)
        Handle.__init__(self, Reactor(native.driver()))

    async def send(self, message: Data) -> int:
        """Sends a message, and waits until it is stored. Returns its number."""
        with closing(await self._submit_and_wait(False, message)) as wait:
            return await self._reactor.until(partial(self._native.stored, wait))

    async def call(self, message: Data) -> tuple[int, bytes]:
        """Makes a call. Returns its number, to `forget`, and its reply; or raises `Unknown`."""
        with closing(await self._submit_and_wait(True, message)) as wait:
            return wait.sequence, await self._reactor.until(partial(self._native.outcome, wait))

    async def start_send(self, message: Data) -> int:
        """Submits a message, and returns its number. It waits for room, not for the disk."""
        return await self._submit(False, message)

    async def start_call(self, message: Data) -> int:
        """`start_send` for a call."""
        return await self._submit(True, message)

    async def wait_stored(self, sequence: int, timeout: float | None = None) -> None:
        """Waits until this message is stored, and so all before it."""
        with closing(self._native.wait_for(self._task(), sequence)) as wait:
            await self._reactor.until(partial(self._native.stored, wait), timeout)

    async def outcome(self, sequence: int, timeout: float | None = None) -> bytes:
        """Returns a message's reply, which is empty but for a call; or raises `Unknown`."""
        with closing(self._native.wait_for(self._task(), sequence)) as wait:
            return await self._reactor.until(partial(self._native.outcome, wait), timeout)

    async def _submit(self, call: bool, message: Data) -> int:
        submit = partial(self._native.submit, self._task(), call, as_bytes(message))
        return await self._reactor.until(submit)

    async def _submit_and_wait(self, call: bool, message: Data) -> _native.MessageWait:
        submit = partial(self._native.submit_and_wait, self._task(), call, as_bytes(message))
        return await self._reactor.until(submit)

    def _task(self) -> int | None:
        try:
            task = asyncio.current_task()
        except RuntimeError:  # No loop runs on this thread.
            return None
        return None if task is None else _task_numbers.setdefault(task, next(_numbers))


def stream(
    name: str,
    address: str | None = None,
    socket: Socket = None,
    *,
    wait_for_daemon: float | None = None,
    wait_for_restart: float | None = None,
) -> Opening[Stream]:
    """`amo.stream` for asyncio: `await` it, or use it in `async with`."""
    options = _native.Options(socket, wait_for_daemon, wait_for_restart)

    async def open_stream() -> Stream:
        return Stream(name, await attach(lambda: options.stream(name, address)))

    return Opening(open_stream())


async def drop_stream(
    name: str, socket: Socket = None, *, wait_for_daemon: float | None = None
) -> None:
    """`amo.drop_stream` for asyncio."""
    options = _native.Options(socket, wait_for_daemon)
    await attach(lambda: options.drop_stream(name))
