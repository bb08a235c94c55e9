"""The sending side."""

from collections.abc import Generator
from typing import Any

from .. import _native
from .._common import Data, Line, Lines, Socket
from ._handle import Handle, Opening, attach
from ._reactor import Reactor


async def _outcome(reactor: Reactor, flight: _native.Flight) -> bytes:
    await reactor.follow(flight, to_the_end=True)
    reply = flight.wait(0)
    assert reply is not None, "it has ended"
    return reply


class Pending:
    """A message whose outcome is on its way. Letting go of this does not stop the message.

    Awaiting it gives the reply, which is empty but for a call; or raises `NotDelivered` or
    `Unknown`. After a wait is cancelled, it may be awaited again.
    """

    def __init__(self, reactor: Reactor, flight: _native.Flight) -> None:
        self._reactor = reactor
        self._flight = flight

    def __await__(self) -> Generator[Any, None, bytes]:
        return _outcome(self._reactor, self._flight).__await__()


async def _exchange(
    reactor: Reactor, line: Line, call: bool, message: Data, timeout: float | None
) -> bytes:
    reactor.check_loop()
    flight = line.start(call, message, timeout)
    try:
        return await _outcome(reactor, flight)
    finally:
        # A traceback may keep the flight, which must not be sent at some later time.
        flight.close()


class Sender(Handle):
    """`amo.Sender` for asyncio. Its messages arrive in the order in which tasks began them."""

    def __init__(self, address: str, line: Line, reactor: Reactor) -> None:
        super().__init__(reactor)
        self.address = address
        self._line = line

    async def send(self, message: Data, timeout: float | None = None) -> None:
        """Returns once the application there has settled the message."""
        await _exchange(self._reactor, self._line, False, message, timeout)

    async def call(self, message: Data, timeout: float | None = None) -> bytes:
        """Returns the reply, or raises `NotDelivered` or `Unknown`."""
        return await _exchange(self._reactor, self._line, True, message, timeout)

    async def start_send(self, message: Data, timeout: float | None = None) -> Pending:
        """Sends a message without waiting for its outcome. It waits only for room."""
        return await self._start(False, message, timeout)

    async def start_call(self, message: Data, timeout: float | None = None) -> Pending:
        """Makes a call without waiting for its reply. It waits only for room."""
        return await self._start(True, message, timeout)

    async def _start(self, call: bool, message: Data, timeout: float | None) -> Pending:
        reactor = self._reactor
        reactor.check_loop()
        flight = self._line.start(call, message, timeout)
        try:
            await reactor.follow(flight, to_the_end=False)
        except BaseException:
            flight.close()
            raise
        return Pending(reactor, flight)

    def _shut(self) -> None:
        self._line.close()

    def __repr__(self) -> str:
        return f"<amo.aio.Sender to {self.address!r}>"


class Client(Handle):
    """`amo.Client` for asyncio. Any number of tasks may share it."""

    def __init__(self, native: _native.Client) -> None:
        super().__init__(Reactor(native.driver()))
        self._lines = Lines(native)

    @property
    def max_message(self) -> int:
        """The largest message that the daemon takes, in bytes."""
        return self._lines.native().max_message()

    def sender(self, address: str, timeout: float | None = None) -> Sender:
        """Makes a sender to "host[:port]/service", or to "/service" on this host."""
        return Sender(address, self._lines.add(address, timeout), self._reactor)

    async def send(self, address: str, message: Data, timeout: float | None = None) -> None:
        """`Sender.send`, through a sender that the client keeps for the address."""
        await _exchange(self._reactor, self._lines.kept(address), False, message, timeout)

    async def call(self, address: str, message: Data, timeout: float | None = None) -> bytes:
        """`Sender.call`, through a sender that the client keeps for the address."""
        return await _exchange(self._reactor, self._lines.kept(address), True, message, timeout)

    def _shut(self) -> None:
        self._lines.close()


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
