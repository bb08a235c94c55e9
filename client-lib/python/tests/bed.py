"""What the tests are built from."""

import asyncio
import functools
import json
import os
import pathlib
import shutil
import signal
import subprocess
import time

# Only a test that is failing waits this long.
LONG = 60
BRIEF = 0.02
SMALL = ("ring_size=4KiB", "send_buffer=8KiB", "receive_buffer=8KiB")
NO_GRACE = "startup_grace=0s"
STATE = "state_dir=state"
LONG_GRACE = "startup_grace=60s"


def program(name):
    """`client-lib/check` builds the programs, and names their folders in AMO_TEST_PROGRAMS."""
    path = shutil.which(name, path=os.environ.get("AMO_TEST_PROGRAMS"))
    assert path, f"there is no program {name}; run these tests with client-lib/check"
    return path


def until(holds):
    end = time.monotonic() + LONG
    while not (result := holds()):
        assert time.monotonic() < end, "waited in vain"
        time.sleep(0.005)
    return result


def in_a_loop(test):
    """One thread runs it all, so anything that blocks that thread for another task never ends."""

    @functools.wraps(test)
    def run(*arguments, **fixtures):
        asyncio.run(asyncio.wait_for(test(*arguments, **fixtures), LONG))

    return run


class Daemon:
    """An `amod` on a free port of loopback, with its files in `folder`."""

    def __init__(self, folder, settings):
        self.folder = folder
        self.socket = folder / "amo.sock"
        self.environment = {**os.environ, "AMO_SOCKET": str(self.socket)}
        self.address = "127.0.0.1:0"
        self._settings = [word for setting in settings for word in ("--set", setting)]
        self._start()

    def _start(self):
        command = [program("amod"), "--socket", self.socket, "--listen", self.address]
        command += ["--shards", "1", *self._settings]
        self.process = subprocess.Popen(command, cwd=self.folder, stdin=subprocess.DEVNULL)
        self.address = self.status()["listen"][0]

    def status(self):
        def ask():
            assert self.process.poll() is None, "the daemon has ended"
            command = [program("amo"), "status", "--json"]
            return subprocess.run(command, env=self.environment, capture_output=True).stdout

        return json.loads(until(ask))

    def kill(self):
        self.process.kill()
        self.process.wait()

    def restart(self):
        self.kill()
        self._start()

    def pause(self):
        self.process.send_signal(signal.SIGSTOP)
        tasks = pathlib.Path(f"/proc/{self.process.pid}/task")
        until(lambda: all("T (stopped)" in (it / "status").read_text() for it in tasks.iterdir()))

    def resume(self):
        self.process.send_signal(signal.SIGCONT)
