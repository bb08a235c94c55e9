"""Calls a service with each line of standard input. Start `amod` and a server first.

echo hello | python aio_call.py /upper
"""

import asyncio
import sys

import amo.aio


async def main(address: str) -> None:
    async with amo.aio.connect() as client:
        while line := await asyncio.to_thread(sys.stdin.buffer.readline):
            try:
                reply = await client.call(address, line.rstrip(b"\n"), timeout=30)
                print(reply.decode(errors="replace"), flush=True)
            except amo.Failure as failure:
                print(failure, flush=True)


asyncio.run(main(sys.argv[1] if len(sys.argv) > 1 else "/upper"))
