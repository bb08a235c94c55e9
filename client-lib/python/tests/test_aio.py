import asyncio
import contextlib
import gc
import selectors

import pytest
from bed import BRIEF, LONG_GRACE, NO_GRACE, SMALL, in_a_loop

import amo.aio


@contextlib.asynccontextmanager
async def echo(host):
    seen = []

    async def serve():
        async for message in listener:
            seen.append(message.data)
            message.reply(message.data)

    async with amo.aio.listen("test", host.socket) as listener:
        serving = asyncio.create_task(serve())
        yield seen
    await serving


async def fill(sender):
    """Sends to a daemon that is stopped, until a message has found no room."""
    sent = []
    while True:
        starting = asyncio.create_task(sender.start_send(b"fill"))
        for _ in range(3):
            await asyncio.sleep(0)
        if starting.cancel():
            await asyncio.wait([starting])
            return sent
        sent.append(starting.result())


@in_a_loop
async def test_many_tasks_share_one_client_in_order(daemon):
    near, far = daemon(*SMALL), daemon(*SMALL)
    requests = [str(number).encode() * (number % 300) for number in range(2000)]
    async with echo(far) as seen, amo.aio.connect(near.socket) as client:
        calls = [client.call(f"{far.address}/test", request) for request in requests]
        assert await asyncio.gather(*calls) == requests
    assert seen == requests


@in_a_loop
async def test_each_outcome_comes_with_its_reason_even_from_a_stopped_daemon(daemon):
    host = daemon(NO_GRACE)
    sender = (await amo.aio.connect(host.socket)).sender("/test")
    with pytest.raises(amo.NotDelivered, match="nobody listens"):
        await sender.send(b"")
    listener = await amo.aio.listen("test", host.socket)
    dropped = await sender.start_call(b"")
    (await listener.recv()).drop()
    with pytest.raises(amo.Unknown, match="dropped"):
        await dropped
    host.pause()
    with pytest.raises(amo.Unknown, match="deadline"):
        await sender.send(b"", timeout=BRIEF)


@in_a_loop
async def test_a_message_that_is_cancelled_or_late_while_it_waits_for_room_is_never_sent(daemon):
    near, far = daemon(*SMALL), daemon()
    async with echo(far) as seen, amo.aio.connect(near.socket) as client:
        sender = client.sender(f"{far.address}/test")
        near.pause()
        filled = await fill(sender)
        cancelled, last = (asyncio.create_task(sender.call(it)) for it in (b"cancelled", b"last"))
        with pytest.raises(amo.NotDelivered, match="deadline"):
            await sender.send(b"late", timeout=BRIEF)
        cancelled.cancel()
        await asyncio.wait([cancelled])
        near.resume()
        assert await last == b"last"
    assert seen == [b"fill"] * len(filled) + [b"last"]


@in_a_loop
async def test_cancelling_a_wait_loses_no_message_and_no_reply(daemon):
    host = daemon()
    listener = await amo.aio.listen("test", host.socket)
    sender = (await amo.aio.connect(host.socket)).sender("/test")
    with pytest.raises(TimeoutError):
        await listener.recv(BRIEF)
    with pytest.raises(asyncio.TimeoutError):
        await asyncio.wait_for(listener.recv(), BRIEF)
    call = await sender.start_call(b"call")
    with pytest.raises(asyncio.TimeoutError):
        await asyncio.wait_for(call, BRIEF)
    waiters = [asyncio.ensure_future(call) for _ in range(2)]
    (await listener.recv()).reply(b"reply")
    assert await asyncio.gather(*waiters) == [b"reply", b"reply"]


@in_a_loop
async def test_replies_that_find_no_room_block_nothing_and_closing_waits_for_them(daemon):
    near, far = daemon(), daemon(*SMALL)
    listener = await amo.aio.listen("test", far.socket)
    sender = (await amo.aio.connect(near.socket)).sender(f"{far.address}/test")
    calls = [await sender.start_call(bytes([number])) for number in range(20)]
    messages = [await listener.recv() for _ in calls]
    far.pause()
    for message in messages:
        message.reply(message.data * 3000)
    closing = asyncio.create_task(listener.aclose())
    assert (await asyncio.wait([closing], timeout=BRIEF))[1]
    far.resume()
    await closing
    assert [await call for call in calls] == [bytes([number]) * 3000 for number in range(20)]


@in_a_loop
async def test_handles_carry_on_after_a_restart(daemon):
    host = daemon(LONG_GRACE, *SMALL)
    async with echo(host), amo.aio.connect(host.socket) as client:
        sender = client.sender("/test")
        assert await sender.call(b"before") == b"before"
        host.pause()
        in_the_ring = await fill(sender)
        queued = asyncio.create_task(sender.call(b"queued"))
        await asyncio.sleep(0)
        host.restart()
        assert await queued == b"queued"
        assert set(await asyncio.gather(*in_the_ring)) == {b""}


@in_a_loop
async def test_handles_that_nobody_has_are_closed_but_not_while_a_task_waits(daemon):
    host = daemon()
    listener = await amo.aio.listen("test", host.socket)
    replied = asyncio.get_running_loop().create_future()

    async def call():
        replied.set_result(await (await amo.aio.connect(host.socket)).call("/test", b""))

    asyncio.create_task(call())  # noqa: RUF006
    message = await listener.recv()
    gc.collect()
    message.reply(b"kept")
    assert await replied == b"kept"
    del listener, message
    while host.status()["clients"]:
        await asyncio.sleep(BRIEF)


def test_a_loop_that_waits_sleeps_and_its_handles_serve_no_other(daemon):
    class Counting(selectors.DefaultSelector):
        turns = 0

        def select(self, timeout=None):
            Counting.turns += 1
            return super().select(timeout)

    async def turns_in(*waits):
        before = Counting.turns
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(asyncio.gather(*waits), 0.2)
        return Counting.turns - before

    async def wait():
        client = await amo.aio.connect(near.socket)
        listener = await amo.aio.listen("test", far.socket)
        call = await client.sender(f"{far.address}/test").start_call(b"")
        with await listener.recv():
            assert await turns_in(call, listener.recv()) < 20
            # The message keeps its closed listener watched, which has no daemon to look for.
            await listener.aclose()
            far.kill()
            assert await turns_in(asyncio.sleep(1)) < 20
        return client

    near, far = daemon(), daemon()
    with contextlib.closing(asyncio.SelectorEventLoop(Counting())) as loop:
        client = loop.run_until_complete(wait())
    with pytest.raises(RuntimeError, match="another event loop"):
        asyncio.run(client.send("/test", b""))
