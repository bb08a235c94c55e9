"""Scripts and config files that were written for the released commands keep working."""

import re
from pathlib import Path

import pytest
from rig import CURRENT, RELEASED, StartHost, free_address, output, run, write_key

# The settings for which `amo check-config` prints no default.
SETTINGS_WITHOUT_DEFAULTS = """
socket_group = "root"
state_dir = "state"
xdp.interface = "lo"
metrics = "127.0.0.1:9461"
streams_per_user = 7
stored_per_user = "3MiB"
rules = [{ service = "admin.*", listen = ["root"], send = ["@root"] }]
"""


def flags(build: Path) -> set[str]:
    """Each option of each command, such as "amo call --file VALUE"."""
    amo = build / "command/amo"
    listing = output(amo, "--help").split("Commands:\n")[1].split("\n\n")[0]
    helps = {"amod": output(build / "daemon/amod", "--help"), "amo": output(amo, "--help")}
    for name in re.findall(r"^  (\S+)", listing, re.MULTILINE):
        helps[f"amo {name}"] = output(amo, "help", name)
    return {
        f"{command} {flag}{' VALUE' if value else ''}"
        for command, text in helps.items()
        for *names, value in re.findall(r"^ {2,6}(?:(-\w), )?(--[\w-]+)( <)?", text, re.MULTILINE)
        for flag in names
        if flag
    }


def test_every_command_and_flag_is_still_there() -> None:
    released = flags(RELEASED)
    assert {"amod --insecure", "amod -V", "amo call --file VALUE"} <= released
    assert released - flags(CURRENT) == set()


@pytest.mark.parametrize("build", [RELEASED, CURRENT], ids=["released", "current"])
def test_exit_statuses(build: Path, start_host: StartHost) -> None:
    host = start_host(build, "startup_grace=0s")
    host.listen("echo")
    amod: list[str | Path] = [build / "daemon/amod", f"--listen={free_address()}"]
    absent = host.directory / "absent"
    cases: list[tuple[int, list[str | Path]]] = [
        (0, [*host.amo, "call", "/echo", "hello"]),
        (0, [*host.amo, "send", "/nobody", "hello", "--durable=kept", "--stored"]),
        (0, [*host.amo, "streams"]),
        (0, [*host.amo, "reload"]),
        (0, [*host.amo, "doctor", host.address, "--timeout=30s"]),
        (1, [*host.amo, "doctor", "--key-file", absent]),
        (1, [*host.amo, "send", "/echo", "--file", absent]),
        (1, [*host.amo, "streams", "--drop", "absent"]),
        (1, [*amod, f"--socket={absent}{'x' * 120}"]),
        (2, [*host.amo, "send", "no-slash", "hello"]),
        (2, [*host.amo, "--no-such-flag"]),
        (2, [*amod, f"--socket={absent}", "--set=no_such_key=1"]),
        (3, [*host.amo, "send", "/nobody", "hello"]),
        (4, [*host.amo, "send", "/nobody", "hello", "--durable=kept", "--timeout=10ms"]),
    ]
    for status, command in cases:
        result = run(*command)
        assert result.returncode == status, result


def test_a_config_file_that_sets_every_key_means_the_same(tmp_path: Path) -> None:
    def settings(build: Path, path: Path) -> list[str]:
        return output(build / "command/amo", "check-config", path).splitlines()

    defaults = "\n".join(settings(RELEASED, Path("/dev/null")))
    chosen = re.sub(r"^# (.* = .*)  \(not set.*", r"\1", defaults, flags=re.MULTILINE)
    key = write_key(RELEASED, tmp_path / "amo.key")
    config = tmp_path / "amod.toml"
    config.write_text(f'{chosen}\nkey_file = "{key}"\n{SETTINGS_WITHOUT_DEFAULTS}')
    released = settings(RELEASED, config)
    assert [line for line in released if "not set" in line] == []
    assert set(released) - set(settings(CURRENT, config)) == set()
