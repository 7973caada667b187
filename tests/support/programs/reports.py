"""How a program tells the test what happened. `Process` reads the other end."""

import json


def report(**fields: object) -> None:
    # One write, or two threads' reports could share a line.
    print(json.dumps(fields) + "\n", end="", flush=True)
