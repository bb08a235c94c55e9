"""The part of a durable stream that never waits."""

from . import _native


class Positions:
    """What the blocking and the asyncio stream share."""

    def __init__(self, name: str, native: _native.Stream) -> None:
        self.name = name
        self.address: str = native.address
        self.id: int = native.id
        self._native = native

    @property
    def max_message(self) -> int:
        """The largest message that it takes, in bytes."""
        return self._native.max_message()

    @property
    def last_stored(self) -> int:
        """The number of the last message that is known to be stored, or 0."""
        return self._native.uncollected()[1]

    @property
    def next_sequence(self) -> int:
        """The number that the next message gets."""
        return self._native.next_sequence()

    def uncollected(self) -> range:
        """The stored messages whose outcomes have not been forgotten. Some may have none yet."""
        first, last = self._native.uncollected()
        return range(first, last + 1)

    def resume(self) -> None:
        """Takes messages again after `Full` or `Denied`. Any thread or task may call it."""
        self._native.resume(self._task())

    def resume_at(self, sequence: int) -> None:
        """Gives the next message this number, and clears a refusal.

        A message whose number the stream has already is not stored again, so a program may replay
        its input from any earlier point, while nothing else sends. A number that would leave a gap
        raises `SequenceError`.
        """
        self._native.resume_at(self._task(), sequence)

    def forget(self, through: int) -> None:
        """Lets the daemon discard the outcomes up to this one, which count against the quota."""
        self._native.forget(through)

    def _task(self) -> int | None:
        """Names the calling task. Without one, the library tells callers apart by their threads."""
        return None

    def _begin_close(self) -> None:
        self._native.begin_close()

    def _finish_close(self) -> None:
        self._native.finish_close()

    def __repr__(self) -> str:
        return f"<amo stream {self.name!r} to {self.address!r}>"
