"""The exceptions."""


class Error(Exception):
    """The base of all of amo's exceptions."""

    def __init_subclass__(cls) -> None:
        # Tracebacks and pickles then use the public names.
        if cls.__module__ == __name__:
            cls.__module__ = "amo"


Error.__module__ = "amo"


class Failure(Error):
    """An outcome other than Done. `reason` is a stable name, such as "no_service"."""

    def __init__(self, reason: str, text: str) -> None:
        super().__init__(reason, text)
        self.reason = reason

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
    """A limit or a quota has been reached. A later try may succeed."""


class Forked(Error):
    """The handle was made before a fork, and this is the child."""


class Closed(Error, ValueError):
    """The handle has been closed."""
