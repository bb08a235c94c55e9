"""The two builds that `compat/run` has staged, and daemons that are driven only by commands."""

import contextlib
import itertools
import json
import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

# Only a test that is failing waits this many seconds.
TIMEOUT = 60

WORK = Path(os.environ["AMO_COMPAT_DIRECTORY"])
RELEASED_SOURCE = WORK / "tree"
# Each build has daemon/amod, command/amo, lib/, include/ and python/. Its rust/ and c/ hold the
# release's examples and tests, compiled against that build's libraries.
RELEASED = WORK / "released"
CURRENT = WORK / "current"

_ports = itertools.count(17461)


def free_address() -> str:
    """A loopback address made from this process's id, which nobody takes while a daemon is down."""
    _, high, middle, low = os.getpid().to_bytes(4, "big")
    return f"127.{128 | high}.{middle}.{low}:{next(_ports)}"


def wait_until(what: str, condition: Callable[[], T]) -> T:
    deadline = time.monotonic() + TIMEOUT
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting until {what}"
        time.sleep(0.02)
    return result


def run(*command: str | Path, stdin: str = "") -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=TIMEOUT)


def output(*command: str | Path, stdin: str = "") -> str:
    """The standard output of a command that must succeed."""
    result = run(*command, stdin=stdin)
    assert result.returncode == 0, f"{command} gave {result.returncode}: {result.stderr}"
    return result.stdout


def as_lines(messages: Iterable[str]) -> str:
    return "".join(f"{message}\n" for message in messages)


def json_lines(text: str) -> list[Any]:
    return [json.loads(line) for line in text.splitlines()]


def write_key(build: Path, path: Path) -> Path:
    path.touch(0o600)
    path.write_text(output(build / "command/amo", "keygen"))
    return path


class Host:
    """An `amod` with a state directory, and the `amo` commands that use it.

    The commands stay those of the first build, even after `restart` has changed the daemon's.
    """

    def __init__(
        self, cleanup: contextlib.ExitStack, directory: Path, build: Path, settings: Iterable[str]
    ) -> None:
        self.directory = directory
        self.address = free_address()
        self.amo: list[str | Path] = [build / "command/amo", "--socket", directory / "amo.sock"]
        self._cleanup = cleanup
        self._settings = [f"--set={setting}" for setting in ("shards=2", "wait=30s", *settings)]
        self._start(build)

    def _start(self, build: Path) -> None:
        options = ["--socket=amo.sock", "--state-dir=state", f"--listen={self.address}"]
        self.daemon = self.spawn("amod", build / "daemon/amod", *options, *self._settings)

        def is_serving() -> bool:
            assert self.daemon.poll() is None, self.read("amod.err")
            return run(*self.amo, "status").returncode == 0

        wait_until("the daemon serves", is_serving)

    def restart(self, build: Path, stop: signal.Signals) -> None:
        self.daemon.send_signal(stop)
        assert self.daemon.wait(TIMEOUT) == (0 if stop == signal.SIGTERM else -stop)
        self._start(build)

    def spawn(self, name: str, *command: str | Path) -> subprocess.Popen[bytes]:
        """Starts a process that writes to the files NAME.out and NAME.err."""
        with (
            open(self.directory / f"{name}.out", "ab") as out,
            open(self.directory / f"{name}.err", "ab") as err,
        ):
            process = subprocess.Popen(
                command,
                cwd=self.directory,
                stdin=subprocess.PIPE,
                stdout=out,
                stderr=err,
                bufsize=0,
            )
        self._cleanup.enter_context(process)
        self._cleanup.callback(process.kill)
        return process

    def read(self, name: str) -> str:
        return (self.directory / name).read_text()

    def status(self) -> Any:
        return json.loads(output(*self.amo, "status", "--json"))

    def stream(self, name: str) -> Any:
        """An outgoing stream's status. While the disk is slow it may be old, or still empty."""
        streams = self.status()["streams"]["outgoing"]
        return next((stream for stream in streams if stream["name"] == name), {})

    def listen(self, service: str, *options: str) -> subprocess.Popen[bytes]:
        """Starts a listener that echoes, and waits until it listens."""
        process = self.spawn(service, *self.amo, "listen", service, "--echo", *options)
        wait_until(
            f"{service} has a listener",
            lambda: service in self.status()["services"] or process.poll() == 0,
        )
        return process

    def received(self, service: str) -> list[str]:
        """What the listeners of a service have been shown so far."""
        return self.read(f"{service}.out").splitlines()


StartHost = Callable[..., Host]
