"""The fleet's Redis, from the injector and from the library chart."""

import socket

import pytest

from tests.support.kube.charts import new_pod, one, render, sidecar_of
from tests.support.kube.containers import Sidecar, mount


def variables(container):
    return {item["name"]: item for item in container["env"] if "REDIS" in item["name"]}


def with_redis(inject, **redis):
    pod, _ = inject(new_pod(), {"sidecar": {"redis": redis}})
    return pod


def test_there_is_no_redis_by_default(inject):
    assert variables(sidecar_of(with_redis(inject))) == {}


@pytest.mark.parametrize("url", ["rediss://agent@redis.infra:6380/2", "redis://[fd00::1]"])
def test_only_the_sidecar_gets_the_address_and_the_password(inject, url):
    pod = with_redis(inject, url=url, passwordSecret={"name": "123", "key": "true"})
    found = variables(sidecar_of(pod))
    assert found["FUSELINE_REDIS"]["value"] == url
    source = found["FUSELINE_REDIS_PASSWORD"]["valueFrom"]
    assert source == {"secretKeyRef": {"name": "123", "key": "true"}}
    (app,) = pod["spec"]["containers"]
    assert variables(app) == {}


def test_the_password_can_go_with_an_address_in_the_configuration(inject):
    pod = with_redis(inject, passwordSecret={"name": "redis"})
    assert list(variables(sidecar_of(pod))) == ["FUSELINE_REDIS_PASSWORD"]


def test_the_sidecar_calls_that_address(inject, tmp_path, cleanup, monkeypatch):
    server = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    server.settimeout(20)
    url = f"redis://127.0.0.1:{server.getsockname()[1]}"
    pod = with_redis(inject, url=url, passwordSecret={"name": "redis"})
    for name, item in variables(sidecar_of(pod)).items():
        monkeypatch.setenv(name, item.get("value", "from-the-secret"))
    mount(tmp_path / "fuseline-config", one(render(), "ConfigMap", "fuseline")["data"])
    cleanup.callback(Sidecar(pod, tmp_path, "system").kill)
    connection = cleanup.enter_context(server.accept()[0])
    connection.settimeout(20)
    assert b"from-the-secret" in connection.recv(4096)
