"""Durable streams."""

from functools import partial

from .. import _native
from .._common import Data, Socket, as_bytes
from .._positions import Positions
from ._handle import Handle, Opening, attach
from ._reactor import Reactor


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
        sequence = await self.start_send(message)
        await self.wait_stored(sequence)
        return sequence

    async def call(self, message: Data) -> tuple[int, bytes]:
        """Makes a call. Returns its number, to `forget`, and its reply; or raises `Unknown`."""
        sequence = await self.start_call(message)
        return sequence, await self.outcome(sequence)

    async def start_send(self, message: Data) -> int:
        """Submits a message, and returns its number. It waits for room, not for the disk."""
        return await self._reactor.until(partial(self._native.start, False, as_bytes(message)))

    async def start_call(self, message: Data) -> int:
        """`start_send` for a call."""
        return await self._reactor.until(partial(self._native.start, True, as_bytes(message)))

    async def wait_stored(self, sequence: int, timeout: float | None = None) -> None:
        """Waits until this message is stored, and so all before it."""
        await self._reactor.until(partial(self._native.wait_stored, sequence), timeout)

    async def outcome(self, sequence: int, timeout: float | None = None) -> bytes:
        """Returns a message's reply, which is empty but for a call; or raises `Unknown`."""
        return await self._reactor.until(partial(self._native.outcome, sequence), timeout)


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
