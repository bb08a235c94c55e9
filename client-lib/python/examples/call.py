"""Calls a service with each line of standard input. Start `amod` and a server first.

echo hello | python call.py /upper
"""

import sys

import amo

address = sys.argv[1] if len(sys.argv) > 1 else "/upper"
with amo.connect() as client:
    for line in sys.stdin.buffer:
        try:
            reply = client.call(address, line.rstrip(b"\n"), timeout=30)
            print(reply.decode(errors="replace"), flush=True)
        except amo.NotDelivered as failure:
            print("it did not run, so it is safe to retry:", failure.reason, flush=True)
        except amo.Unknown as failure:
            print("it may have run:", failure.reason, flush=True)
