"""The limits on the configuration, just under and just over, with the proxy's memory capped."""

import json

import pytest

from tests.support.faults.bench import MIB
from tests.support.faults.pair import RESULT, post, tool_call
from tests.support.waiting import wait_until


def sized(text, size):
    return text + "#" * (size - len(text))


def nested(text, levels):
    return f"{text}x-deep: {'[' * levels}{']' * levels}\n"


def aliased(text, values):
    """An anchor's values count once for itself, and once for each alias."""
    thousands, rest = divmod(values, 1000)
    aliases = ",".join(["*a"] * (thousands - 1))
    singles = "".join(f"x-{n}: &b{n} x\n" for n in range(rest))
    return f"{text}x-a: &a [{','.join('x' * 999)}]\nx-b: [{aliases}]\n{singles}"


def named(text, length):
    other = json.dumps({"x" * length: {"url": "http://127.0.0.1:1"}})
    return text.replace("upstreams: {", f"upstreams: {other[:-1]}, ")


def retrying(text, attempts):
    return f"{text}defaults: {{retry: {{attempts: {attempts}}}}}\n"


@pytest.mark.parametrize(
    ("build", "limit", "far", "message"),
    [
        (sized, MIB, 20 * MIB, "larger than 1 MiB"),
        (nested, 32, 200, "nested too deeply"),
        (aliased, 200_000, 300_000_000, "aliases expand too far"),
        (named, 63, 1000, "63"),
        (retrying, 10, 1_000_000, "retry.attempts"),
    ],
    ids=["size", "levels", "aliases", "name", "attempts"],
)
def test_the_configuration_file(pair, build, limit, far, message):
    proxy = pair.proxy
    text = "".join(f"{key}: {json.dumps(v)}\n" for key, v in json.loads(proxy.text()).items())

    def load(size):
        proxy.rewrite(build(text, size))
        refused = size > limit
        wait_until(lambda: bool(proxy.health()["config"]["error"]) == refused, "the reload")
        assert pair.ask(post(tool_call())).body == RESULT
        return proxy.health()["config"]["error"]

    for over in (limit + 1, far):
        assert message in load(over)
        assert load(limit) is None
