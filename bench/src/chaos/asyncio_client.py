"""The senders and listeners of a chaos run that use `amo.aio`.

They do what `tokio_sender.rs` and `listener.rs` do. `history.rs` defines what they record, and
`message.rs` their messages.
"""

import argparse
import asyncio
import itertools
import json
import random
import struct
import time
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import amo
import amo.aio

# The sender, the number, and the flags below.
HEADER = struct.Struct("<QQB")
IS_CALL = 1
IS_DURABLE = 2

NAMES_PER_PROCESS = 1_000_000_000
CLIENTS = 2
LONGEST_BUSY_SECONDS = 0.01
MAX_HELD = 12
HOLD_WAIT_SECONDS = 0.002
LONGEST_DURABLE_REPLY = 100
DAEMON_WAIT_SECONDS = 120


def digest(data: bytes) -> int:
    return len(data) << 32 | zlib.crc32(data)


def random_bytes(longest: int) -> bytes:
    return random.randbytes(random.randrange(longest))


def filler() -> bytes:
    return random_bytes(random.choices((100_000, 5000, 200), weights=(1, 19, 180))[0])


def random_deadline() -> int | None:
    longest = random.choices((3_000_000, 300_000_000, None), weights=(1, 2, 5))[0]
    return None if longest is None else time.monotonic_ns() + random.randrange(longest)


class HistoryWriter:
    """This process's part of the history. Each entry is one `write`."""

    def __init__(self, directory: Path, process: int) -> None:
        self._file = (directory / f"{process}.history").open("xb", buffering=0)

    def append(self, kind: str, **fields: object) -> None:
        line = [time.monotonic_ns(), {kind: fields} if fields else kind]
        self._file.write(json.dumps(line, separators=(",", ":")).encode() + b"\n")


@dataclass
class LoggedSender:
    """A sender whose every message is recorded."""

    history: HistoryWriter
    sender: amo.aio.Sender
    name: int
    service: int
    numbers: "itertools.count[int]" = field(default_factory=itertools.count)

    async def exchange(self, deadline: int | None) -> None:
        """The message is numbered and sent in one step, so the numbers give the order."""
        id, is_call = (self.name, next(self.numbers)), random.random() < 0.5
        message = HEADER.pack(*id, IS_CALL if is_call else 0) + filler()
        self.history.append(
            "submitted", id=id, service=self.service, digest=digest(message), deadline=deadline
        )
        timeout = None if deadline is None else max(deadline - time.monotonic_ns(), 0) / 1e9
        try:
            reply = await self._send(is_call, message, timeout)
        except amo.NotDelivered as failure:
            self.history.append("not_delivered", id=id, reason=failure.reason)
        except amo.Unknown as failure:
            self.history.append("unknown", id=id, reason=failure.reason)
        else:
            self.history.append("done", id=id, reply=digest(reply))

    async def _send(self, is_call: bool, message: bytes, timeout: float | None) -> bytes:
        if random.random() < 0.5:
            start = self.sender.start_call if is_call else self.sender.start_send
            return await (await start(message, timeout))
        if is_call:
            return await self.sender.call(message, timeout)
        await self.sender.send(message, timeout)
        return b""


async def burst(senders: list[LoggedSender]) -> None:
    """Starts a task for each of some messages to any of the services, and waits for them all."""
    deadline, chosen = random_deadline(), random.choices(senders, k=random.randrange(2, 12))
    await asyncio.gather(*(sender.exchange(deadline) for sender in chosen))


async def keep_busy() -> None:
    """Often keeps the loop's other tasks from running, as a task that computes would."""
    while True:
        time.sleep(random.uniform(0, LONGEST_BUSY_SECONDS))
        await asyncio.sleep(random.choice((0, 0, LONGEST_BUSY_SECONDS)))


async def send(arguments: argparse.Namespace, history: HistoryWriter) -> None:
    names = itertools.count(arguments.process * NAMES_PER_PROCESS)
    services = range(len(arguments.addresses))

    async def work() -> None:
        async with amo.aio.connect(arguments.socket, wait_for_daemon=DAEMON_WAIT_SECONDS) as client:

            def open_sender(service: int) -> LoggedSender:
                sender = client.sender(arguments.addresses[service])
                return LoggedSender(history, sender, next(names), service)

            senders = [open_sender(service) for service in services]
            while not (arguments.directory / "end").exists():
                if random.random() < 0.25:
                    service = random.choice(services)
                    senders[service] = open_sender(service)
                await burst(senders)
            for sender in senders:
                await sender.exchange(None)

    busy = asyncio.create_task(keep_busy())
    await asyncio.gather(*(work() for _ in range(CLIENTS)))
    busy.cancel()
    history.append("closed")


async def listen(arguments: argparse.Namespace, history: HistoryWriter) -> None:
    """Runs until it is killed. It takes several messages, and settles them out of order."""

    def see(message: amo.Message) -> amo.Message:
        history.append(
            "seen",
            id=HEADER.unpack_from(message.data)[:2],
            service=arguments.service,
            reader=arguments.reader,
            digest=digest(message.data),
            sequence=message.durable.sequence if message.durable else None,
        )
        if random.random() < 0.02:
            time.sleep(random.uniform(0, 0.01))
        return message

    def settle(message: amo.Message) -> None:
        *id, kind = HEADER.unpack_from(message.data)
        if random.random() < 0.005 and (arguments.directory / "storm").exists():
            history.append("dropped", id=id)
            message.drop()
            return
        reply = b""
        if kind & IS_CALL:
            reply = random_bytes(LONGEST_DURABLE_REPLY) if kind & IS_DURABLE else filler()
        history.append("settled", id=id, reply=digest(reply))
        message.reply(reply)

    service = f"chaos{arguments.service}"
    listener = await amo.aio.listen(service, arguments.socket, wait_for_daemon=DAEMON_WAIT_SECONDS)
    while True:
        held, count = [see(await listener.recv())], random.choice((1, MAX_HELD))
        try:
            while len(held) < count:
                held.append(see(await listener.recv(HOLD_WAIT_SECONDS)))
        except TimeoutError:
            pass
        random.shuffle(held)
        for message in held:
            settle(message)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("role", choices=("send", "listen"))
    parser.add_argument("addresses", nargs="*", help="each service's address, for a sender")
    for name in ("--process", "--seed", "--service", "--reader"):
        parser.add_argument(name, type=int)
    for name in ("--directory", "--socket"):
        parser.add_argument(name, type=Path, required=True)
    arguments = parser.parse_args()
    random.seed(arguments.seed)
    role = send if arguments.role == "send" else listen
    asyncio.run(role(arguments, HistoryWriter(arguments.directory, arguments.process)))


if __name__ == "__main__":
    main()
