"""Two released hosts are upgraded one at a time, while their released programs keep running."""

import contextlib
import itertools
import threading
from pathlib import Path
from signal import SIGKILL, SIGTERM, Signals

import pytest
from rig import (
    CURRENT,
    RELEASED,
    TIMEOUT,
    Host,
    StartHost,
    as_lines,
    json_lines,
    output,
    wait_until,
    write_key,
)

JOURNAL_BYTES = 4 << 20
# Both the replies to the first half and the second half itself are more than the journal holds.
BACKLOG = [f"{index:04} " * 800 for index in range(2600)]
HALF = len(BACKLOG) // 2


class Load:
    """An `amo call` that is fed numbered messages until `finish`, and its listener."""

    def __init__(
        self, cleanup: contextlib.ExitStack, near: Host, far: Host, service: str, *options: str
    ) -> None:
        self._near, self._far, self._service = near, far, service
        far.listen(service)
        address = f"{far.address}/{service}"
        self._caller = near.spawn(service, *near.amo, "call", address, "--json", *options)
        self._sent = 0
        self._stop = threading.Event()
        self._feeder = threading.Thread(target=self._feed, daemon=True)
        self._feeder.start()
        cleanup.callback(self._stop.set)

    def _feed(self) -> None:
        assert self._caller.stdin
        with self._caller.stdin as pipe:
            while not self._stop.wait(0.005):
                pipe.write(as_lines(str(self._sent + offset) for offset in range(10)).encode())
                self._sent += 10

    def wait_for_progress(self) -> None:
        """Waits until a message that has not been sent yet is delivered."""
        mark = self._sent + 10
        wait_until(
            f"{self._service} flows",
            lambda: any(int(seen) > mark for seen in self._far.received(self._service)[-2:]),
        )

    def finish(self) -> set[str]:
        """Checks that every message has a true outcome. Returns the kinds of outcome."""
        self._stop.set()
        self._caller.wait(TIMEOUT)
        outcomes = json_lines(self._near.read(f"{self._service}.out"))
        assert sorted(outcome["index"] for outcome in outcomes) == list(range(self._sent))
        received = [int(message) for message in self._far.received(self._service)]
        assert all(a < b for a, b in itertools.pairwise(received)), "a duplicate or a reordering"
        delivered = set(received)
        for outcome in outcomes:
            if outcome["outcome"] == "done":
                assert outcome["index"] in delivered and outcome["reply"] == str(outcome["index"])
            elif outcome["outcome"] == "not_delivered":
                assert outcome["index"] not in delivered
        return {outcome["outcome"] for outcome in outcomes}


def store_backlog(near: Host, far: Host) -> None:
    """Leaves a stream whose first half has uncollected replies, and whose second is undelivered."""
    listener = far.listen("backlog", f"--count={HALF}")
    address = f"{far.address}/backlog"
    output(*near.amo, "call", address, "--durable=backlog", "--stored", stdin=as_lines(BACKLOG))
    assert listener.wait(TIMEOUT) == 0
    wait_until(
        "the replies are stored",
        lambda: near.stream("backlog").get("backlog") == len(BACKLOG) - HALF,
    )
    assert (near.directory / "state/streams/table").stat().st_blocks * 512 > JOURNAL_BYTES


def drain_backlog(near: Host, far: Host) -> None:
    assert far.listen("backlog", f"--count={len(BACKLOG) - HALF}").wait(TIMEOUT) == 0
    assert far.received("backlog") == BACKLOG
    wait_until("every outcome is stored", lambda: near.stream("backlog").get("backlog") == 0)
    assert output(*near.amo, "streams", "--collect", "backlog").splitlines() == BACKLOG


@pytest.mark.parametrize("stop", [SIGTERM, SIGKILL], ids=["stopped", "killed"])
@pytest.mark.parametrize("first", ["sender", "receiver"])
def test_an_upgrade_keeps_the_node_id_the_backlog_and_the_promise(
    first: str, stop: Signals, start_host: StartHost, cleanup: contextlib.ExitStack, tmp_path: Path
) -> None:
    key = write_key(RELEASED, tmp_path / "amo.key")
    settings = [f"key_file={key}", "startup_grace=60s", "drain_time=30s"]
    near, far = start_host(RELEASED, *settings), start_host(RELEASED, *settings)
    node_ids = [host.status()["node"] for host in (near, far)]
    store_backlog(near, far)
    plain = Load(cleanup, near, far, "plain")
    durable = Load(cleanup, near, far, "durable", "--durable=load")

    # The first host restarts twice, so that a released daemon also sees a current one go.
    for host in [near, near, far] if first == "sender" else [far, far, near]:
        for load in (plain, durable):
            load.wait_for_progress()
        host.restart(CURRENT, stop)
    for load in (plain, durable):
        load.wait_for_progress()

    assert [host.status()["node"] for host in (near, far)] == node_ids
    assert durable.finish() == {"done"}
    assert plain.finish() == {"done"} or stop == SIGKILL
    drain_backlog(near, far)
