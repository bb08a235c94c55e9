"""The receiving side."""

from .. import _native
from .._common import Socket
from .._errors import Closed
from .._message import Message
from ._handle import Handle, Opening, attach
from ._reactor import Reactor


class Listener(Handle):
    """`amo.Listener` for asyncio, and an asynchronous iterator. Tasks may share it.

    Settling one of its messages never blocks. If the daemon has no room, the settlement is kept
    until it has, and no new message is taken meanwhile.
    """

    def __init__(self, service: str, native: _native.Listener) -> None:
        super().__init__(Reactor(native.driver()))
        self.service = service
        self._native = native

    async def recv(self, timeout: float | None = None) -> Message:
        """Waits for a message, or raises `TimeoutError`."""
        reactor = self._reactor
        return Message(await reactor.until(self._native.recv, timeout), reactor.keep_alive)

    def __aiter__(self) -> "Listener":
        return self

    async def __anext__(self) -> Message:
        try:
            return await self.recv()
        except Closed:
            raise StopAsyncIteration from None

    def _begin_close(self) -> None:
        self._native.begin_close()

    def _finish_close(self) -> None:
        self._native.finish_close()

    def __repr__(self) -> str:
        return f"<amo.aio.Listener on {self.service!r}>"


def listen(
    service: str,
    socket: Socket = None,
    *,
    redeliver: bool = False,
    wait_for_daemon: float | None = None,
) -> Opening[Listener]:
    """`amo.listen` for asyncio: `await` it, or use it in `async with`."""
    options = _native.Options(socket, wait_for_daemon)

    async def open_listener() -> Listener:
        return Listener(service, await attach(lambda: options.listen(service, redeliver)))

    return Opening(open_listener())
