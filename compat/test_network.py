"""A released daemon and a current one call each other across a network that loses datagrams."""

import contextlib
import random
import select
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from rig import CURRENT, RELEASED, Host, StartHost, as_lines, json_lines, output, run, write_key

LOSS = 0.05
DUPLICATION = 0.02
SIZES = [0, 64, 1500, 9000] * 100 + [500_000]


class LossyRelay:
    """Carries datagrams between one daemon and `target`, and loses or repeats some of them."""

    def __init__(self, cleanup: contextlib.ExitStack, target: str) -> None:
        ip, port = target.split(":")
        self._target = (ip, int(port))
        self._socket = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._socket.bind(("127.0.0.1", 0))
        self._stop = threading.Event()
        self.address = f"127.0.0.1:{self._socket.getsockname()[1]}"
        self.lost = 0
        thread = threading.Thread(target=self._relay)
        thread.start()
        cleanup.callback(thread.join)
        cleanup.callback(self._stop.set)

    def _relay(self) -> None:
        chance, caller = random.Random(1), self._target
        while not self._stop.is_set():
            if not select.select([self._socket], [], [], 0.05)[0]:
                continue
            datagram, source = self._socket.recvfrom(1 << 16)
            if source != self._target:
                caller = source
            if chance.random() < LOSS:
                self.lost += 1
                continue
            for _ in range(1 + (chance.random() < DUPLICATION)):
                self._socket.sendto(datagram, caller if source == self._target else self._target)


def call_through(relay: LossyRelay, caller: Host, server: Host) -> None:
    messages = [f"{index} {'x' * size}" for index, size in enumerate(SIZES)]
    for service, options in [("plain", []), ("durable", ["--durable", "outbox"])]:
        server.listen(service)
        command = [*caller.amo, "call", f"{relay.address}/{service}", *options]
        assert output(*command, stdin=as_lines(messages)).splitlines() == messages
        assert server.received(service) == messages

    refused = run(*caller.amo, "send", f"{relay.address}/absent", "hello", "--json")
    [outcome] = json_lines(refused.stdout)
    assert (outcome["outcome"], outcome["reason"]) == ("not_delivered", "no_service")

    output(*caller.amo, "ping", relay.address, "--count=1", "--timeout=30s")
    assert relay.lost > 0


@pytest.mark.parametrize(
    ("admission", "encrypted"),
    [("cached", True), ("cached", False), ("handshake", True), ("clock", True)],
)
def test_calls_and_durable_streams_cross_both_ways(
    admission: str,
    encrypted: bool,
    start_host: StartHost,
    cleanup: contextlib.ExitStack,
    tmp_path: Path,
) -> None:
    settings = [f"admission={admission}", "startup_grace=0s"]
    if encrypted:
        settings.append(f"key_file={write_key(RELEASED, tmp_path / 'amo.key')}")
    hosts = released, current = [start_host(build, *settings) for build in (RELEASED, CURRENT)]
    assert [host.status()["encrypted"] for host in hosts] == [encrypted, encrypted]
    with ThreadPoolExecutor() as pool:
        for direction in [
            pool.submit(call_through, LossyRelay(cleanup, server.address), caller, server)
            for caller, server in [(released, current), (current, released)]
        ]:
            direction.result()
