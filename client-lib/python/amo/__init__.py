"""Messages and calls between programs on Linux hosts: never twice, in order, and with an outcome.

    reply = amo.connect().call("db1/upper", b"hello")

A call returns its reply, or raises `NotDelivered` (retry freely) or `Unknown` (it may have run).
`amo.aio` has the same for asyncio. Times are in seconds.
"""

from ._client import Client, Pending, Sender, connect
from ._errors import (
    AddressError,
    Busy,
    Closed,
    Denied,
    Error,
    Failure,
    Forked,
    NoDaemon,
    NotDelivered,
    Refused,
    Unknown,
)
from ._listener import Listener, listen
from ._message import Message
from ._native import VERSION

__version__ = VERSION

__all__ = [
    "AddressError",
    "Busy",
    "Client",
    "Closed",
    "Denied",
    "Error",
    "Failure",
    "Forked",
    "Listener",
    "Message",
    "NoDaemon",
    "NotDelivered",
    "Pending",
    "Refused",
    "Sender",
    "Unknown",
    "connect",
    "listen",
]
