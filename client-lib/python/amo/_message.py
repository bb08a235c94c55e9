"""A received message, and the methods that settle it."""

from collections.abc import Callable
from dataclasses import dataclass

from . import _native
from ._common import Data, as_bytes


@dataclass(frozen=True)
class Durable:
    """A message's place in a durable stream. Keep positions under `stream`, the stream's id.

    `is_redelivery` says that a listener may have been shown it before. That is never so unless this
    one listens with `redeliver=True`.
    """

    stream: int
    name: str
    sequence: int
    is_redelivery: bool


def _nothing() -> None:
    pass


class Message:
    """A received message. Settle it once, with `ack`, `reply` or `drop`.

    Its sender waits until then. As a context manager, it is acknowledged at the end of the block
    unless it has been settled, and dropped if the block raises.
    """

    __slots__ = ("_receipt", "_settled", "data")

    def __init__(self, receipt: _native.Receipt, settled: Callable[[], object]) -> None:
        self.data: bytes = receipt.data
        self._receipt = receipt
        self._settled = settled

    @property
    def is_call(self) -> bool:
        """Whether the sender waits for a reply."""
        return self._receipt.is_call

    @property
    def source(self) -> str | None:
        """The daemon that sent it, as "address:port". None if it was sent to "/service"."""
        return self._receipt.source

    @property
    def user(self) -> int | None:
        """The uid of the program that sent it, if it was sent to "/service" on this host."""
        return self._receipt.user

    @property
    def durable(self) -> Durable | None:
        """Its place in its stream, if it is a durable message."""
        place = self._receipt.durable
        return Durable(*place) if place else None

    def ack(self) -> None:
        """Settles it as Done. A call gets an empty reply."""
        self._settle(b"")

    def reply(self, data: Data) -> None:
        """Settles it as Done, with a reply if it is a call."""
        self._settle(as_bytes(data))

    def drop(self) -> None:
        """Gives it up, as the garbage collector would. Its sender gets `Unknown`."""
        self._settle(None)

    def _settle(self, reply: bytes | None) -> None:
        self._receipt.settle(reply)
        # A settled message must not keep its listener attached.
        settled, self._settled = self._settled, _nothing
        settled()

    def __enter__(self) -> "Message":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if not self._receipt.is_settled:
            self._settle(None if error else b"")

    def __repr__(self) -> str:
        return f"<amo.Message of {len(self.data)} bytes from {self.source or 'this host'}>"
