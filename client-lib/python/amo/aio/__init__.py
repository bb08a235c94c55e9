"""amo for asyncio. It has no thread and does not spin: the loop watches one descriptor a handle.

    async with amo.aio.connect() as client:
        reply = await client.call("db1/upper", b"hello")

Handles belong to the loop that made them. Cancelling is always safe. A `recv` loses no message.
A message that still waits for room is never sent, and any other goes on; the caller cannot tell
which, so a cancelled call counts as `Unknown`. A `timeout` gives the true outcome instead.
"""

from ._client import Client, Pending, Sender, connect
from ._listener import Listener, listen
from ._stream import Stream, drop_stream, stream

__all__ = [
    "Client",
    "Listener",
    "Pending",
    "Sender",
    "Stream",
    "connect",
    "drop_stream",
    "listen",
    "stream",
]
