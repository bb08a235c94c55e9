"""The sending side."""

from collections.abc import Generator
from typing import Any

from .. import _native
from .._common import ClientState, Data, SenderState, Socket
from ._handle import Handle, Opening, attach
from ._reactor import Reactor


async def _outcome(reactor: Reactor, driven: _native.DrivenMessage) -> bytes:
    await reactor.wait_for_stage(driven, until_ended=True)
    reply = driven.wait(0)
    assert reply is not None, "it has ended"
    return reply


class Pending:
    """A message whose outcome is on its way. Letting go of this does not stop the message.

    Awaiting it gives the reply, which is empty but for a call; or raises `NotDelivered` or
    `Unknown`. After a wait is cancelled, it may be awaited again.
    """

    def __init__(self, reactor: Reactor, driven: _native.DrivenMessage) -> None:
        self._reactor = reactor
        self._flight = driven

    def __await__(self) -> Generator[Any, None, bytes]:
        return _outcome(self._reactor, self._flight).__await__()


async def _send_and_wait(
    reactor: Reactor, state: SenderState, call: bool, message: Data, timeout: float | None
) -> bytes:
    reactor.check_loop()
    driven = state.start(call, message, timeout)
    try:
        return await _outcome(reactor, driven)
    finally:
        # A traceback may keep the object alive, and a queued message must not be sent later.
        driven.close()


class Sender(Handle):
    """`amo.Sender` for asyncio. Its messages arrive in the order in which tasks began them."""

    def __init__(self, address: str, state: SenderState, reactor: Reactor) -> None:
        super().__init__(reactor)
        self.address = address
        self._state = state

    async def send(self, message: Data, timeout: float | None = None) -> None:
        """Returns once the application there has settled the message."""
        await _send_and_wait(self._reactor, self._state, False, message, timeout)

    async def call(self, message: Data, timeout: float | None = None) -> bytes:
        """Returns the reply, or raises `NotDelivered` or `Unknown`."""
        return await _send_and_wait(self._reactor, self._state, True, message, timeout)

    async def start_send(self, message: Data, timeout: float | None = None) -> Pending:
        """Sends a message without waiting for its outcome. It waits only for room."""
        return await self._start(False, message, timeout)

    async def start_call(self, message: Data, timeout: float | None = None) -> Pending:
        """Makes a call without waiting for its reply. It waits only for room."""
        return await self._start(True, message, timeout)

    async def _start(self, call: bool, message: Data, timeout: float | None) -> Pending:
        reactor = self._reactor
        reactor.check_loop()
        driven = self._state.start(call, message, timeout)
        try:
            await reactor.wait_for_stage(driven, until_ended=False)
        except BaseException:
            driven.close()
            raise
        return Pending(reactor, driven)

    def _begin_close(self) -> None:
        self._state.close()

    def __repr__(self) -> str:
        return f"<amo.aio.Sender to {self.address!r}>"


class Client(Handle):
    """`amo.Client` for asyncio. Any number of tasks may share it."""

    def __init__(self, native: _native.Client) -> None:
        super().__init__(Reactor(native.driver()))
        self._state = ClientState(native)

    @property
    def max_message(self) -> int:
        """The largest message that the daemon takes, in bytes."""
        return self._state.native().max_message()

    def sender(self, address: str, timeout: float | None = None) -> Sender:
        """Makes a sender to "host[:port]/service", or to "/service" on this host."""
        return Sender(address, self._state.add(address, timeout), self._reactor)

    async def send(self, address: str, message: Data, timeout: float | None = None) -> None:
        """`Sender.send`, through a sender that the client keeps for the address."""
        await _send_and_wait(
            self._reactor, self._state.cached_sender(address), False, message, timeout
        )

    async def call(self, address: str, message: Data, timeout: float | None = None) -> bytes:
        """`Sender.call`, through a sender that the client keeps for the address."""
        return await _send_and_wait(
            self._reactor, self._state.cached_sender(address), True, message, timeout
        )

    def _begin_close(self) -> None:
        self._state.close()


def connect(
    socket: Socket = None,
    *,
    wait_for_daemon: float | None = None,
    wait_for_restart: float | None = None,
) -> Opening[Client]:
    """`amo.connect` for asyncio: `await` it, or use it in `async with`."""
    options = _native.Options(socket, wait_for_daemon, wait_for_restart)

    async def open_client() -> Client:
        return Client(await attach(options.connect))

    return Opening(open_client())
