"""The blocking receiving side."""

from collections.abc import Callable

from . import _native
from ._common import Socket
from ._errors import Closed
from ._message import Message
from ._waiting import Handle, attach, until


class Listener(Handle):
    """Takes the messages sent to one service, also as an iterator. Threads may share it.

    It waits through a restart of the daemon. Once it is closed, from any thread, iteration ends
    and what it had not taken is `NotDelivered`; what it had can still be settled.
    """

    def __init__(self, service: str, native: _native.Listener) -> None:
        driver = native.driver()
        super().__init__(driver)
        self.service = service
        self._native = native
        self._settled: Callable[[], object] = lambda: until(driver.wait_for_room)

    def recv(self, timeout: float | None = None) -> Message:
        """Waits for a message, or raises `TimeoutError`."""
        settled = self._settled
        return Message(until(self._native.recv, timeout), settled)

    def __iter__(self) -> "Listener":
        return self

    def __next__(self) -> Message:
        try:
            return self.recv()
        except Closed:
            raise StopIteration from None

    def _begin_close(self) -> None:
        self._native.begin_close()

    def _finish_close(self) -> None:
        self._native.finish_close()
        self._settled = lambda: None

    def __repr__(self) -> str:
        return f"<amo.Listener on {self.service!r}>"


def listen(
    service: str,
    socket: Socket = None,
    *,
    redeliver: bool = False,
    wait_for_daemon: float | None = None,
    spin: float | None = None,
) -> Listener:
    """Attaches as `connect` does, and listens on `service`. Once this returns, messages arrive.

    With `redeliver`, it is shown again the durable messages that it drops, and those that an
    earlier such listener died with. Otherwise they end `Unknown`.
    """
    options = _native.Options(socket, wait_for_daemon, spin=spin)
    return Listener(service, attach(lambda: options.listen(service, redeliver)))
