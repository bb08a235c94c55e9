"""Blocking durable streams."""

from contextlib import closing
from functools import partial

from . import _native
from ._common import Data, Socket, as_bytes
from ._positions import Positions
from ._waiting import Handle, attach, until


class Stream(Positions, Handle):
    """A named, durable sender: an outbox on this host's disk. Threads may share it.

    Its messages are numbered from 1. Once one is stored, the daemon delivers it once and in order,
    whatever crashes, even after this program has ended. Its outcome is kept until `forget`.
    A `timeout` raises `TimeoutError`, and the message goes on.
    """

    def __init__(self, name: str, native: _native.Stream) -> None:
        Positions.__init__(self, name, native)
        Handle.__init__(self, native.driver())

    def send(self, message: Data) -> int:
        """Sends a message, and waits until it is stored. Returns its number."""
        with closing(self._submit_and_wait(False, message)) as wait:
            return until(partial(self._native.stored, wait))

    def call(self, message: Data) -> tuple[int, bytes]:
        """Makes a call. Returns its number, to `forget`, and its reply; or raises `Unknown`."""
        with closing(self._submit_and_wait(True, message)) as wait:
            return wait.sequence, until(partial(self._native.outcome, wait))

    def start_send(self, message: Data) -> int:
        """Submits a message, and returns its number. It waits for room, not for the disk."""
        return until(partial(self._native.submit, None, False, as_bytes(message)))

    def start_call(self, message: Data) -> int:
        """`start_send` for a call."""
        return until(partial(self._native.submit, None, True, as_bytes(message)))

    def wait_stored(self, sequence: int, timeout: float | None = None) -> None:
        """Waits until this message is stored, and so all before it."""
        with closing(self._native.wait_for(None, sequence)) as wait:
            until(partial(self._native.stored, wait), timeout)

    def outcome(self, sequence: int, timeout: float | None = None) -> bytes:
        """Returns a message's reply, which is empty but for a call; or raises `Unknown`."""
        with closing(self._native.wait_for(None, sequence)) as wait:
            return until(partial(self._native.outcome, wait), timeout)

    def _submit_and_wait(self, call: bool, message: Data) -> _native.MessageWait:
        return until(partial(self._native.submit_and_wait, None, call, as_bytes(message)))


def stream(
    name: str,
    address: str | None = None,
    socket: Socket = None,
    *,
    wait_for_daemon: float | None = None,
    wait_for_restart: float | None = None,
    spin: float | None = None,
) -> Stream:
    """Attaches as `connect` does, and opens the stream of this name, or makes it.

    With no address, it must exist. The daemons at both ends need a state directory.
    """
    options = _native.Options(socket, wait_for_daemon, wait_for_restart, spin)
    return Stream(name, attach(lambda: options.stream(name, address)))


def drop_stream(name: str, socket: Socket = None, *, wait_for_daemon: float | None = None) -> None:
    """Removes the stream of this name, with its outcomes and the messages that have none."""
    options = _native.Options(socket, wait_for_daemon)
    attach(lambda: options.drop_stream(name))
