import asyncio

import pytest
from bed import BRIEF, LONG, SMALL, STATE, in_a_loop

import amo.aio


def test_a_stream_keeps_its_messages_and_outcomes_through_crashes(daemon):
    near, far = daemon(STATE), daemon(STATE)
    far.kill()
    with amo.stream("orders", f"{far.address}/test", near.socket) as stream:
        assert [stream.start_call(b"one"), stream.send(b"two")] == [1, 2]
        assert (stream.last_stored, stream.next_sequence) == (2, 3)
        with pytest.raises(TimeoutError):
            stream.outcome(1, BRIEF)
    with pytest.raises(amo.Closed):
        stream.send(b"")
    near.restart()
    far.restart()

    with amo.listen("test", far.socket) as listener:
        first = listener.recv(LONG)
        assert first.durable == amo.Durable(stream.id, "orders", 1, is_redelivery=False)
        first.reply(b"ONE")
        listener.recv(LONG).drop()
    far.restart()

    with amo.stream("orders", socket=near.socket) as stream:
        assert list(stream.uncollected()) == [1, 2]
        assert stream.outcome(1, LONG) == b"ONE"
        with pytest.raises(amo.Unknown) as raised:
            stream.outcome(2, LONG)
        assert (raised.value.reason, raised.value.sequence) == ("dropped", 2)
        stream.forget(2)
        assert not stream.uncollected()


def test_a_stream_names_what_is_wrong(daemon):
    host = daemon(STATE, "max_message=4KiB")
    with amo.stream("s", "/test", host.socket) as stream:
        for kind, attempt in [
            (amo.Busy, lambda: amo.stream("s", "/test", host.socket)),
            (amo.TooLarge, lambda: stream.send(bytes(stream.max_message + 1))),
            (amo.SequenceError, lambda: stream.outcome(1)),
            (amo.SequenceError, lambda: stream.resume_at(2)),
            (amo.AddressError, lambda: amo.stream("a b", "/test", host.socket)),
        ]:
            with pytest.raises(kind):
                attempt()
    amo.drop_stream("s", host.socket)
    with pytest.raises(amo.Refused):
        amo.stream("s", socket=host.socket)


def test_closing_a_stream_gives_up_on_a_daemon_that_stays_away(daemon):
    host = daemon(STATE)
    with amo.stream("s", "/test", host.socket, wait_for_restart=BRIEF) as stream:
        host.pause()
        sequence = stream.start_send(b"")
        host.kill()
        with pytest.raises(amo.NoDaemon):
            stream.wait_stored(sequence)


@in_a_loop
async def test_tasks_share_a_stream_across_a_restart_and_a_redelivery(daemon):
    near, far = daemon(STATE, *SMALL), daemon(STATE)
    seen = []

    async def serve():
        async for message in listener:
            if message.durable.sequence == 7 and not message.durable.is_redelivery:
                message.drop()
            else:
                seen.append(message.durable.sequence)
                message.reply(message.data)

    async with amo.aio.listen("test", far.socket, redeliver=True) as listener:
        serving = asyncio.create_task(serve())
        async with amo.aio.stream("s", f"{far.address}/test", near.socket) as stream:
            requests = [bytes([number]) * 200 for number in range(100)]
            calls = asyncio.gather(*map(stream.call, requests))
            await asyncio.sleep(0)
            near.restart()
            numbers, replies = zip(*await calls, strict=True)
            assert (sorted(numbers), list(replies)) == (list(range(1, 101)), requests)
        async with amo.aio.stream("s", socket=near.socket) as stream:
            await stream.outcome(await stream.send(b""))
    await serving
    assert seen == list(range(1, 102))
    await amo.aio.drop_stream("s", near.socket)
