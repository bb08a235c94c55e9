import contextlib
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from bed import BRIEF, LONG, LONG_GRACE, NO_GRACE, SMALL, until

import amo


@contextlib.contextmanager
def echo(host):
    """A thread that echoes every message. It gives the list of them."""
    seen = []

    def serve():
        for message in listener:
            seen.append(message.data)
            message.reply(message.data)

    with ThreadPoolExecutor() as threads, amo.listen("test", host.socket) as listener:
        serving = threads.submit(serve)
        yield seen
    serving.result()


@contextlib.contextmanager
def ends(kind, reason):
    with pytest.raises(kind) as raised:
        yield
    assert raised.value.reason == reason


def test_the_package_is_the_installed_wheel_and_matches_its_stubs(tmp_path):
    assert amo.__file__.startswith(sys.prefix)
    check = [sys.executable, "-m", "mypy.stubtest", "amo._native"]
    subprocess.run(check, cwd=tmp_path, check=True)


def test_a_call_returns_its_reply(daemon, monkeypatch):
    near, far = daemon(), daemon()
    monkeypatch.setenv("AMO_SOCKET", str(near.socket))
    with echo(far) as seen:
        assert amo.connect().call(f"{far.address}/test", b"hi") == b"hi"
        with amo.connect() as client, client.sender(f"{far.address}/test") as sender:
            assert sender.call(b"") == b""
            assert sender.call(bytearray(b"array")) == b"array"
            assert sender.call(memoryview(b"v-i-e-w")[::2]) == b"view"
            assert sender.send(b"one way") is None
    assert seen == [b"hi", b"", b"array", b"view", b"one way"]


def test_each_outcome_comes_with_its_reason(daemon):
    host = daemon(NO_GRACE, "max_message=10")
    sender = amo.connect(host.socket).sender("/test")
    with ends(amo.NotDelivered, "no_service"):
        sender.call(b"")
    with ends(amo.NotDelivered, "too_large"):
        sender.send(bytes(11))
    with amo.listen("test", host.socket) as listener:
        dropped, late = sender.start_send(b""), sender.start_call(b"", timeout=0.5)
        listener.recv(LONG).drop()
        with ends(amo.Unknown, "dropped"):
            dropped.wait()
        with ends(amo.Failure, "deadline"):
            late.wait()


def test_a_failure_reads_well_and_can_cross_to_another_process(daemon):
    with pytest.raises(amo.NotDelivered) as raised:
        amo.connect(daemon(NO_GRACE).socket).send("/test", b"")
    copy = pickle.loads(pickle.dumps(raised.value))
    assert (type(copy), copy.reason) == (amo.NotDelivered, "no_service")
    assert str(copy) == "not delivered: nobody listens on that service"


def test_bad_input_is_named_and_sends_nothing(daemon, tmp_path):
    host = daemon()
    client = amo.connect(host.socket)
    with echo(host) as seen:
        for kind, words, attempt in [
            (amo.AddressError, "names no service", lambda: client.call("test", b"")),
            (ValueError, "no spaces", lambda: amo.listen("a b", host.socket)),
            (TypeError, "not str; encode it", lambda: client.call("/test", "text")),
            (TypeError, "not int", lambda: client.call("/test", 5)),
            (ValueError, "not -1", lambda: client.call("/test", b"", timeout=-1)),
            (ValueError, "not nan", lambda: client.sender("/test", timeout=float("nan"))),
            (amo.NoDaemon, "absent", lambda: amo.connect(tmp_path / "absent", wait_for_daemon=0)),
        ]:
            with pytest.raises(kind, match=words):
                attempt()
        assert client.call("/test", b"well", timeout=float("inf")) == b"well"
    assert seen == [b"well"]


def test_a_message_is_settled_once_and_a_block_settles_it(daemon):
    host = daemon()
    listener, sender = amo.listen("test", host.socket), amo.connect(host.socket).sender("/test")
    calls = [sender.start_call(b"") for _ in range(4)]
    with listener.recv(LONG) as message:
        assert (message.is_call, message.source, message.user) == (True, None, os.geteuid())
        with pytest.raises(TimeoutError):
            calls[0].wait(BRIEF)
    with listener.recv(LONG) as message:
        with pytest.raises(TypeError):
            message.reply("text")
        message.reply(b"own")
        with pytest.raises(RuntimeError, match="settled already"):
            message.ack()
    with pytest.raises(ZeroDivisionError), listener.recv(LONG):
        _ = 1 / 0
    listener.recv(LONG)
    assert [calls[0].wait(), calls[1].wait(), calls[1].wait()] == [b"", b"own", b"own"]
    for call in calls[2:]:
        with ends(amo.Unknown, "dropped"):
            call.wait()
    with pytest.raises(TimeoutError):
        listener.recv(BRIEF)


def test_closing_ends_new_work_and_leaves_the_old_alone(daemon):
    host = daemon(NO_GRACE)
    with amo.connect(host.socket) as client, amo.listen("test", host.socket) as listener:
        sender = client.sender(f"{host.address}/test")
        taken, untaken = sender.start_call(b""), sender.start_call(b"")
        message = listener.recv(LONG)
    assert (message.source, message.user) == (host.address, None)
    message.reply(b"after the close")
    assert taken.wait() == b"after the close"
    with pytest.raises(amo.NotDelivered):
        untaken.wait()
    for attempt in [listener.recv, lambda: sender.send(b""), lambda: client.send("/test", b"")]:
        with pytest.raises(amo.Closed):
            attempt()
    del message
    until(lambda: host.status()["clients"] == [])


def test_threads_share_handles_through_small_buffers(daemon):
    near, far = daemon(*SMALL), daemon(*SMALL)
    sender = amo.connect(near.socket).sender(f"{far.address}/test")

    def work(thread):
        requests = [bytes([thread, number]) * 40 * number for number in range(1, 50)]
        calls = [sender.start_call(request) for request in requests]
        assert [call.wait(LONG) for call in calls] == requests
        return requests

    with echo(far) as seen, ThreadPoolExecutor(6) as threads:
        for thread, requests in enumerate(threads.map(work, range(6))):
            assert [request for request in seen if request[0] == thread] == requests


def test_a_wait_lets_other_threads_run(daemon):
    listener = amo.listen("test", daemon().socket)
    # Nothing but a wait that lets go of the GIL now lets the other thread run.
    interval = sys.getswitchinterval()
    sys.setswitchinterval(10 * LONG)
    try:
        go = threading.Event()
        closer = threading.Thread(target=lambda: go.wait() and listener.close())
        closer.start()
        go.set()
        with pytest.raises(amo.Closed):
            listener.recv(LONG)
    finally:
        sys.setswitchinterval(interval)
    closer.join()


@pytest.mark.parametrize(
    "wait",
    [
        "listener.recv()",
        "client.call('/test', b'')",
        "list(map(client.sender('/test').start_send, [bytes(4000)] * 1000))",
        "amo.connect('absent', wait_for_daemon=1000)",
    ],
)
def test_ctrl_c_ends_a_wait(daemon, spawn, wait):
    script = f"""
import amo, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
listener, client = amo.listen("test"), amo.connect()
try:
    print("waiting", flush=True)
    {wait}
except KeyboardInterrupt:
    print("interrupted")
"""
    process = spawn(daemon(*SMALL), sys.executable, "-c", script)
    assert process.stdout.readline() == "waiting\n"
    with open(f"/proc/{process.pid}/status") as status:
        until(lambda: status.seek(0) == 0 and "S (sleeping)" in status.read())
    process.send_signal(signal.SIGINT)
    assert (process.wait(LONG), process.stdout.read()) == (0, "interrupted\n")


def test_handles_carry_on_after_a_restart(daemon):
    host = daemon(LONG_GRACE)
    listener, client = amo.listen("test", host.socket), amo.connect(host.socket)
    sender = client.sender("/test")
    lost, held = sender.start_call(b"lost"), listener.recv(LONG)
    host.pause()
    sender.start_send(b"nobody waits for this")
    host.restart()
    client.close()
    held.ack()
    assert listener.recv(LONG).data == b"nobody waits for this"
    with ends(amo.Unknown, "daemon_lost"):
        lost.wait()


def test_a_forked_child_makes_its_own_handles(daemon, spawn):
    script = """
import amo, os
listener, client = amo.listen("test"), amo.connect()
sender = client.sender("/test")
if os.fork() == 0:
    for attempt in [listener.recv, lambda: sender.send(b"old")]:
        try:
            attempt()
        except amo.Error as error:
            print(type(error).__name__)
    client.close()
    print(amo.connect().call("/test", b"new").decode())
else:
    message = listener.recv()
    message.reply(message.data.upper())
    os.wait()
"""
    process = spawn(daemon(), sys.executable, "-c", script)
    assert (process.wait(LONG), process.stdout.read()) == (0, "Forked\nNotDelivered\nNEW\n")
