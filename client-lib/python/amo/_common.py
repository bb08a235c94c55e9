"""What the blocking and the asyncio handles share."""

import functools
import os
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import NoReturn, TypeAlias, TypeVar

from . import _native
from ._errors import Closed

T = TypeVar("T")
Data: TypeAlias = bytes | bytearray | memoryview
Socket: TypeAlias = str | os.PathLike[str] | None

# How many addresses a client keeps a sender for.
KEPT_SENDERS = 1024


def as_bytes(data: Data) -> bytes:
    if isinstance(data, bytes):
        return data
    try:
        return memoryview(data).tobytes()
    except TypeError:
        raise TypeError(f"a message is bytes, not {type(data).__name__}; encode it") from None


def check_time(seconds: float | None) -> None:
    if seconds is not None and not seconds >= 0:
        raise ValueError(f"a time is 0 seconds or more, not {seconds}")


def in_thread(work: Callable[[], T]) -> tuple[threading.Thread, Future[T]]:
    """Starts work that cannot be interrupted, so that the wait for it can be."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, name="amo-attach", daemon=True)
    thread.start()
    return thread, future


class SenderState:
    """A sender's native handle and default timeout, until the sender or its client is closed."""

    def __init__(self, native: _native.Sender, timeout: float | None) -> None:
        self._native: _native.Sender | None = native
        self._timeout = timeout

    def start(self, call: bool, message: Data, timeout: float | None) -> _native.DrivenMessage:
        native = self._native
        if native is None:
            raise Closed("this sender is closed")
        return native.start(call, as_bytes(message), self._timeout if timeout is None else timeout)

    def close(self) -> None:
        self._native = None


class ClientState:
    """A client's state: its senders, and those that it keeps by address."""

    def __init__(self, native: _native.Client) -> None:
        self._native: _native.Client | None = native
        self._open: weakref.WeakValueDictionary[int, SenderState] = weakref.WeakValueDictionary()
        self.cached_sender: Callable[[str], SenderState] = functools.lru_cache(KEPT_SENDERS)(
            lambda address: SenderState(native.sender(address), None)
        )

    def native(self) -> _native.Client:
        return self._native or _closed()

    def add(self, address: str, timeout: float | None) -> SenderState:
        check_time(timeout)
        state = SenderState(self.native().sender(address), timeout)
        self._open[id(state)] = state
        return state

    def close(self) -> None:
        self._native, self.cached_sender = None, _closed
        for reference in self._open.valuerefs():
            if state := reference():
                state.close()


def _closed(*_: object) -> NoReturn:
    raise Closed("this client is closed")
