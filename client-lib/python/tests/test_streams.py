import asyncio
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from bed import BRIEF, LONG, SMALL, STATE, in_a_loop, until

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


def test_threads_share_a_stream_that_is_often_full(daemon):
    host = daemon(STATE, "stored_per_user=8KiB")

    def call(request):
        while True:
            try:
                number, reply = stream.call(request)
            except amo.Full:
                time.sleep(0.001)
                stream.resume_at(stream.last_stored + 1)
            else:
                stream.forget(number)
                return number, reply

    def serve():
        for message in listener:
            message.reply(message.data[:1])

    requests = [bytes([number]) * 3000 for number in range(60)]
    with (
        ThreadPoolExecutor(5) as pool,
        amo.listen("test", host.socket) as listener,
        amo.stream("s", "/test", host.socket) as stream,
    ):
        pool.submit(serve)
        numbers, replies = zip(*pool.map(call, requests, timeout=LONG), strict=True)
    assert sorted(numbers) == list(range(1, 61))
    assert list(replies) == [request[:1] for request in requests]


@in_a_loop
async def test_a_task_is_told_that_its_message_was_refused_though_another_has_its_number(daemon):
    host = daemon(STATE, "stored_per_user=8KiB")

    async def take_the_number():
        with pytest.raises(amo.Full):
            await stream.wait_stored(1)
        stream.resume()
        return await stream.send(b"fits")

    async with amo.aio.stream("s", "/test", host.socket) as stream:
        assert await stream.start_send(bytes(9000)) == 1
        assert await asyncio.create_task(take_the_number()) == 1
        with pytest.raises(amo.Full):
            await stream.wait_stored(1)


def test_a_send_that_loses_its_daemon_gives_its_number(daemon):
    host = daemon(STATE)
    with amo.stream("s", "/test", host.socket, wait_for_restart=BRIEF) as stream:
        host.pause()
        with ThreadPoolExecutor(1) as pool:
            sending = pool.submit(stream.send, b"in doubt")
            until(lambda: stream.next_sequence == 2)
            host.kill()
            error = pickle.loads(pickle.dumps(sending.exception(LONG)))
        assert (type(error), error.sequence) == (amo.Unconfirmed, 1)
        assert "do not send it again" in str(error)
        with pytest.raises(amo.NoDaemon):
            stream.send(b"never")


def test_a_closed_listener_lets_its_stream_go_while_its_message_is_referenced(daemon):
    host = daemon(STATE)
    with amo.stream("s", "/test", host.socket) as stream:
        stream.send(b"again")
        with amo.listen("test", host.socket, redeliver=True) as listener:
            kept = listener.recv(LONG)
            kept.drop()
        with amo.listen("test", host.socket, redeliver=True) as listener:
            assert listener.recv(LONG).data == kept.data
