"""After the same scenario, the current build must report all that the release does."""

import http.client
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rig import CURRENT, RELEASED, Host, StartHost, json_lines, output, run, wait_until

# The labels whose values differ from run to run, or from release to release.
VARYING_LABELS = re.compile(r'\b(peer|node|version)="[^"]*"')


def busy_host(build: Path, start_host: StartHost) -> tuple[Host, dict[str, Any]]:
    """A host with peers, clients, failures and streams, and the JSON that its commands printed."""
    settings = ["metrics=127.0.0.1:0", "log_format=json", "startup_grace=0s"]
    host, peer = start_host(build, *settings), start_host(build, *settings)
    for caller, server in [(host, peer), (peer, host)]:
        server.listen("echo")
        output(*caller.amo, "call", f"{server.address}/echo", "hello", "--durable=outbox")
    echo, absent = f"{peer.address}/echo", f"{peer.address}/absent"
    binary = host.directory / "binary"
    binary.write_bytes(b"\xff")
    commands: dict[str, list[str | Path]] = {
        "call": ["call", echo, "hello"],
        "binary call": ["call", echo, "--file", binary],
        "failed send": ["send", absent, "hello"],
        "durable call": ["call", echo, "hello", "--durable=outbox"],
        "stored call": ["call", echo, "hello", "--durable=outbox", "--stored"],
        "stuck send": ["send", absent, "hello", "--durable=stuck", "--stored"],
    }
    printed = {
        name: json_lines(run(*host.amo, *command, "--json").stdout)
        for name, command in commands.items()
    }
    wait_until("one stream is stuck", lambda: host.stream("stuck").get("trouble"))
    wait_until("the other is done", lambda: host.stream("outbox")["backlog"] == 0)
    printed["collect"] = json_lines(output(*host.amo, "streams", "--collect=outbox", "--json"))
    printed["streams"] = json_lines(output(*host.amo, "streams", "--json"))
    printed["status"] = [host.status()]
    assert all(printed.values())
    return host, printed


def fields(value: Any, path: str = "") -> Iterator[str]:
    """Each field's path, and again with its type unless it is null."""
    yield path
    if value is not None:
        yield f"{path}: {type(value).__name__}"
    if isinstance(value, dict):
        for name, field in value.items():
            yield from fields(field, f"{path}/{name}")
    elif isinstance(value, list):
        for element in value:
            yield from fields(element, f"{path}[]")


def json_fields(build: Path, start_host: StartHost) -> set[str]:
    host, printed = busy_host(build, start_host)
    line = json_lines(host.read("amod.err"))[0]
    log = {name: line.get(name) for name in ("time", "level", "message")}
    return set(fields({**printed, "log": log}))


def test_every_json_field_keeps_its_name_and_its_type(start_host: StartHost) -> None:
    released = json_fields(RELEASED, start_host)
    assert "/status[]/streams/incoming[]/settled: int" in released
    assert released - json_fields(CURRENT, start_host) == set()


def metrics(build: Path, start_host: StartHost) -> set[str]:
    """Each metric's type, and each series without its value."""
    host, _ = busy_host(build, start_host)
    connection = http.client.HTTPConnection(host.status()["metrics"])
    connection.request("GET", "/metrics")
    lines = connection.getresponse().read().decode().splitlines()
    connection.close()
    series = (line.rsplit(" ", 1)[0] for line in lines if not line.startswith("#"))
    types = {line for line in lines if line.startswith("# TYPE")}
    return types | {VARYING_LABELS.sub(r"\1", name) for name in series}


def test_every_metric_keeps_its_name_its_type_and_its_labels(start_host: StartHost) -> None:
    released = metrics(RELEASED, start_host)
    assert 'amo_peer_rtt_seconds{peer,direction="out"}' in released
    assert released - metrics(CURRENT, start_host) == set()
