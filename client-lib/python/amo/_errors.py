"""The exceptions."""


class Error(Exception):
    """The base of all of amo's exceptions."""

    def __init_subclass__(cls) -> None:
        # Tracebacks and pickles then use the public names.
        if cls.__module__ == __name__:
            cls.__module__ = "amo"


Error.__module__ = "amo"


class Failure(Error):
    """An outcome other than Done. `reason` is a stable name, such as "no_service".

    `sequence` is a durable message's number, and otherwise None.
    """

    def __init__(self, reason: str, text: str, sequence: int | None = None) -> None:
        super().__init__(reason, text, sequence)
        self.reason = reason
        self.sequence = sequence

    def __str__(self) -> str:
        return str(self.args[1])


class NotDelivered(Failure):
    """No application has seen the message, and none ever will. It may be retried freely."""


class Unknown(Failure):
    """The message was or will be seen once, or never. Retry it only if a repeat is harmless."""


class AddressError(Error, ValueError):
    """An address or a name is malformed."""


class NoDaemon(Error, ConnectionError):
    """No daemon answers."""


class Refused(Error):
    """The daemon said no, and will again."""


class Denied(Error, PermissionError):
    """This user may not do that."""


class Busy(Error):
    """A limit has been reached, or another handle has the stream. A later try may succeed."""


class Forked(Error):
    """The handle was made before a fork, and this is the child."""


class Closed(Error, ValueError):
    """The handle has been closed."""


class Full(Error):
    """A stream's quota, or the disk, is full. Nothing that was stored is lost."""


class Broken(Error):
    """A stream, or the store of them all, needs an operator."""


class SequenceError(Error, LookupError):
    """A stream has no such message, or no longer has its outcome."""


class TooLarge(Error, ValueError):
    """A message is larger than a stream takes."""


class Unconfirmed(Error, ConnectionError):
    """A stream's `send` or `call` lost its daemon, and the message may yet be delivered.

    Do not send it again: ask about its number, `sequence`, with `wait_stored` or `outcome`.
    """

    def __init__(self, text: str, sequence: int) -> None:
        super().__init__(text)
        self.sequence = sequence

    def __reduce__(self) -> tuple[type["Unconfirmed"], tuple[str, int]]:
        return type(self), (str(self), self.sequence)
