"""The examples of every language against each other, and the C interface's own scenarios."""

import pathlib
import signal
import sys

from bed import LONG, LONG_GRACE, NO_GRACE, SMALL, STATE, program, until

EXAMPLES = pathlib.Path(__file__).parent.parent / "examples"


def languages():
    """By the name of its service: each language's server and its caller."""
    return {
        "upper": ([program("server")], [program("amo"), "call"]),
        "tokio": ([program("tokio_server")], [program("tokio_call")]),
        "c": ([program("c_server")], [program("c_call")]),
        "cpp": ([program("cpp_server")], [program("cpp_call")]),
        "python": (
            [sys.executable, EXAMPLES / "server.py"],
            [sys.executable, EXAMPLES / "call.py"],
        ),
        "asyncio": (
            [sys.executable, EXAMPLES / "aio_server.py"],
            [sys.executable, EXAMPLES / "aio_call.py"],
        ),
    }


def test_each_language_calls_each_across_two_daemons_and_their_restarts(daemon, spawn):
    near, far = daemon(), daemon(LONG_GRACE)
    servers = {name: spawn(far, *server, name) for name, (server, _) in languages().items()}
    callers = {
        f"{name} to {service}": spawn(near, *caller, f"{far.address}/{service}")
        for name, (_, caller) in languages().items()
        for service in servers
    }

    def all_call(when):
        until(lambda: far.status()["services"].keys() == servers.keys())
        for name, caller in callers.items():
            print(name, when, file=caller.stdin)
        replies = [caller.stdout.readline() for caller in callers.values()]
        assert replies == [f"{name} {when}\n".upper() for name in callers]

    all_call("at first")
    far.restart()
    all_call("after the far daemon was killed")
    near.restart()
    all_call("after the near daemon was killed")
    assert far.status()["counters"]["messages_delivered"] == 2 * len(callers)

    # AddressSanitizer looks for leaks as a program ends.
    for caller in callers.values():
        caller.stdin.close()
    servers["c"].send_signal(signal.SIGTERM)
    assert {process.wait(LONG) for process in [*callers.values(), servers["c"]]} == {0}


def test_the_c_interface(daemon, spawn):
    host = daemon(*SMALL, NO_GRACE, STATE, "max_message=64KiB")
    assert spawn(host, program("c_api"), host.address).wait(LONG) == 0
