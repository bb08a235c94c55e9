import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pytest
from rig import Host, StartHost


@pytest.fixture
def cleanup() -> Iterator[contextlib.ExitStack]:
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def start_host(cleanup: contextlib.ExitStack) -> StartHost:
    """Starts a host from a build and settings. Pytest shows its errors if the test fails."""

    def print_errors(directory: Path) -> None:
        for log in sorted(directory.glob("*.err")):
            print(f"--- {log}\n{log.read_text()[-4000:]}")

    def start(build: Path, *settings: str) -> Host:
        # Pytest's own directories can be too long for a socket's path.
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="amo-")))
        cleanup.callback(print_errors, directory)
        return Host(cleanup, directory, build, settings)

    return start
