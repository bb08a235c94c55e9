import contextlib
import pathlib
import subprocess
import tempfile

import pytest
from bed import Daemon


@pytest.fixture
def cleanup():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def daemon(cleanup):
    """Starts a daemon with the given settings."""

    def start(*settings):
        folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="amo-"))
        started = Daemon(pathlib.Path(folder), settings)
        cleanup.callback(started.kill)
        return started

    return start


@pytest.fixture
def spawn(cleanup):
    """Starts a program that uses a daemon, with pipes for its input and output."""

    def start(host, *command):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        process = subprocess.Popen(command, env=host.environment, cwd=host.folder, **pipes)
        cleanup.enter_context(process)
        cleanup.callback(process.kill)
        return process

    return start
