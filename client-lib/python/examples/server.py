"""Answers each call to a service in capitals. Start `amod` first.

python server.py upper
"""

import sys

import amo

with amo.listen(sys.argv[1] if len(sys.argv) > 1 else "upper") as listener:
    for request in listener:
        request.reply(request.data.upper())
