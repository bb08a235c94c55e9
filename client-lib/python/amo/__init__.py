"""Messages and calls between programs on Linux hosts: never twice, in order, and with an outcome.

    reply = amo.connect().call("db1/upper", b"hello")

A call returns its reply, or raises `NotDelivered` (retry freely) or `Unknown` (it may have run).
`amo.aio` has the same for asyncio. Times are in seconds.
"""

from ._client import Client, Pending, Sender, connect
from ._errors import (
    AddressError,
    Broken,
    Busy,
    Closed,
    Denied,
    Error,
    Failure,
    Forked,
    Full,
    NoDaemon,
    NotDelivered,
    Refused,
    SequenceError,
    TooLarge,
    Unconfirmed,
    Unknown,
)
from ._listener import Listener, listen
from ._message import Durable, Message
from ._native import VERSION
from ._stream import Stream, drop_stream, stream

__version__ = VERSION

__all__ = [
    "AddressError",
    "Broken",
    "Busy",
    "Client",
    "Closed",
    "Denied",
    "Durable",
    "Error",
    "Failure",
    "Forked",
    "Full",
    "Listener",
    "Message",
    "NoDaemon",
    "NotDelivered",
    "Pending",
    "Refused",
    "Sender",
    "SequenceError",
    "Stream",
    "TooLarge",
    "Unconfirmed",
    "Unknown",
    "connect",
    "drop_stream",
    "listen",
    "stream",
]
