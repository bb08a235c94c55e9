"""The release's own tests and examples, on mixtures of released and current binaries."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from rig import CURRENT, RELEASED, RELEASED_SOURCE, StartHost, output

# The end-to-end tests that use amo as an application or a script does.
E2E_MODULES = (
    "access::",
    "commands::",
    "crashes::",
    "delivery::",
    "durable::",
    "embedded::",
    "library::",
    "monitoring::metrics::every_message",
    "outcomes::",
    "service::",
    "tasks::",
)

# The released tests that are not run, by the start of their names. Add a test here only if what it
# expects was never promised, or was a wrong result that has been corrected.
LEFT_OUT = (
    # These depend on the files of the store, or on an internal crate.
    "durable::stores::",
    "service::a_daemon_of_another_ring_version",
    # This expects the manual of the release to list every setting of today.
    "every_key_is_in_the_manual",
    # These are slow or time the daemon, and the working tree has its own versions of them.
    "commands::the_demo",
    "crashes::a_second_daemon",
    "delivery::a_first_contact",
    "delivery::a_hundred_thousand",
    "delivery::the_largest_message",
    "durable::limits::outcomes_that_say_only_done",
    "durable::limits::replies_that_nobody_forgets",
    "durable::messages_of_every_size",
    "outcomes::a_full_cache",
    "outcomes::a_handler_slower",
    # This expects the reason `peer_restarted` when nothing has restarted.
    "outcomes::a_caller_that_takes_no_replies",
    # This expects a character that reverses the direction of text to reach the metrics unescaped.
    "durable::commands::a_stream_is_listed",
)

MIXTURES = pytest.mark.parametrize(
    ("programs", "daemon"),
    [(RELEASED, CURRENT), (CURRENT, RELEASED), (CURRENT, CURRENT)],
    ids=["released_on_current", "rebuilt_on_released", "rebuilt_on_current"],
)


def search_path(*directories: str | Path) -> str:
    return os.pathsep.join(map(str, directories))


def run_suite(command: list[str | Path], directory: Path, **variables: str) -> str:
    result = subprocess.run(
        command,
        cwd=directory,
        env={**os.environ, **variables},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=600,
    )
    if result.returncode != 0:
        pytest.fail(result.stdout, pytrace=False)
    return result.stdout


def run_rust_tests(binary: Path, prefixes: tuple[str, ...], **variables: str) -> None:
    listed = output(binary, "--list", "--format=terse").replace(": test", "").split()
    names = [name for name in listed if name.startswith(prefixes) and not name.startswith(LEFT_OUT)]
    assert all(any(name.startswith(prefix) for name in names) for prefix in prefixes)
    command: list[str | Path] = [binary, "--test-threads=3", "--exact", *names]
    assert f" {len(names)} passed;" in run_suite(command, binary.parent, **variables)


@MIXTURES
def test_the_rust_library_and_the_amo_command(programs: Path, daemon: Path) -> None:
    path = search_path(daemon / "daemon", programs / "command", os.environ["PATH"])
    run_rust_tests(programs / "rust/e2e", E2E_MODULES, PATH=path)


@pytest.mark.parametrize("name", ["config_files", "config_manual"])
def test_the_config_crate_and_the_manuals_config_files(name: str) -> None:
    run_rust_tests(CURRENT / "rust" / name, ("",))


@MIXTURES
def test_python_c_and_every_languages_examples(
    programs: Path, daemon: Path, tmp_path: Path
) -> None:
    # When all else is current, the C programs are the released binaries, on the current libamo.so.
    c = RELEASED if daemon == CURRENT else CURRENT
    tests = RELEASED_SOURCE / "client-lib/python/tests"
    # The test that is left out expects the package to lie in the interpreter's own directory.
    options = ["-q", "-p", "no:cacheprovider", "-k", "not is_the_installed_wheel"]
    run_suite(
        [sys.executable, "-m", "pytest", *options, tests],
        tmp_path,
        AMO_TEST_PROGRAMS=search_path(
            daemon / "daemon", programs / "command", programs / "rust", c / "c"
        ),
        LD_LIBRARY_PATH=str(programs / "lib"),
        PYTHONPATH=str(programs / "python"),
    )


@MIXTURES
def test_the_examples_that_no_released_test_runs(
    programs: Path, daemon: Path, start_host: StartHost
) -> None:
    host = start_host(daemon, "startup_grace=60s")
    attached = ["env", f"AMO_SOCKET={host.directory}/amo.sock"]
    host.spawn("server", *attached, programs / "rust/server")
    assert output(*attached, programs / "rust/call") == "HELLO\n"
    assert output(*attached, programs / "rust/pipeline").endswith("CALL 9999\n")
