"""Answers each call to a service in capitals. Start `amod` first.

python aio_server.py upper
"""

import asyncio
import sys

import amo.aio


async def main(service: str) -> None:
    async with amo.aio.listen(service) as listener:
        async for request in listener:
            request.reply(request.data.upper())


asyncio.run(main(sys.argv[1] if len(sys.argv) > 1 else "upper"))
