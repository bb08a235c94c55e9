"""The blocking sending side."""

from . import _native
from ._common import ClientState, Data, SenderState, Socket
from ._waiting import Handle, attach, until


def _wait_and_close(driven: _native.DrivenMessage) -> bytes:
    try:
        return until(driven.wait)
    finally:
        # A traceback may keep the object alive, and a queued message must not be sent later.
        driven.close()


class Pending:
    """A message whose outcome is on its way. Letting go of this does not stop the message."""

    def __init__(self, driven: _native.DrivenMessage) -> None:
        try:
            until(driven.wait_sent)
        except BaseException:
            driven.close()
            raise
        self._flight = driven

    def wait(self, timeout: float | None = None) -> bytes:
        """Returns the reply, which is empty but for a call; or raises `NotDelivered` or `Unknown`.

        After a `TimeoutError` the message goes on, and may be waited for again. Only one thread
        may wait at a time.
        """
        return until(self._flight.wait, timeout)


class Sender(Handle):
    """Sends to one service. Its messages arrive in the order sent. Threads may share it.

    A `timeout` bounds the time to a message's outcome, which then has the reason "deadline". With
    none here or in `Client.sender`, a live listener may take for ever.
    """

    def __init__(self, address: str, state: SenderState) -> None:
        super().__init__(None)
        self.address = address
        self._state = state

    def send(self, message: Data, timeout: float | None = None) -> None:
        """Returns once the application there has settled the message."""
        _wait_and_close(self._state.start(False, message, timeout))

    def call(self, message: Data, timeout: float | None = None) -> bytes:
        """Returns the reply, or raises `NotDelivered` or `Unknown`."""
        return _wait_and_close(self._state.start(True, message, timeout))

    def start_send(self, message: Data, timeout: float | None = None) -> Pending:
        """Sends a message without waiting for its outcome. It waits only for room."""
        return Pending(self._state.start(False, message, timeout))

    def start_call(self, message: Data, timeout: float | None = None) -> Pending:
        """Makes a call without waiting for its reply. It waits only for room."""
        return Pending(self._state.start(True, message, timeout))

    def _begin_close(self) -> None:
        self._state.close()

    def __repr__(self) -> str:
        return f"<amo.Sender to {self.address!r}>"


class Client(Handle):
    """An attachment to the daemon, for any number of senders and threads.

    Closing it closes its senders. Messages that are on their way go on to their outcomes.
    """

    def __init__(self, native: _native.Client) -> None:
        super().__init__(native.driver())
        self._state = ClientState(native)

    @property
    def max_message(self) -> int:
        """The largest message that the daemon takes, in bytes."""
        return self._state.native().max_message()

    def sender(self, address: str, timeout: float | None = None) -> Sender:
        """Makes a sender to "host[:port]/service", or to "/service" on this host."""
        return Sender(address, self._state.add(address, timeout))

    def send(self, address: str, message: Data, timeout: float | None = None) -> None:
        """`Sender.send`, through a sender that the client keeps for the address."""
        _wait_and_close(self._state.cached_sender(address).start(False, message, timeout))

    def call(self, address: str, message: Data, timeout: float | None = None) -> bytes:
        """`Sender.call`, through a sender that the client keeps for the address."""
        return _wait_and_close(self._state.cached_sender(address).start(True, message, timeout))

    def _begin_close(self) -> None:
        self._state.close()


def connect(
    socket: Socket = None,
    *,
    wait_for_daemon: float | None = None,
    wait_for_restart: float | None = None,
    spin: float | None = None,
) -> Client:
    """Attaches to this host's daemon, to send.

    `socket` is by default $AMO_SOCKET, or else this user's own daemon's, or else the system's.
    It waits `wait_for_daemon` (3 s) for a daemon that has not started yet. Messages wait
    `wait_for_restart` (10 s) for one that has gone. A wait spins for `spin` (100 µs), then sleeps.
    """
    return Client(attach(_native.Options(socket, wait_for_daemon, wait_for_restart, spin).connect))
