"""Each proxy's configuration: one worker, keep-alive to the upstream, no access log."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.support.envoy import bootstrap, cluster, envoy_command, extension
from tests.support.ports import HOST, free_ports

from .processes import Server, serving

FUSELINE = "Fuseline"
HAPROXY = "HAProxy"
NGINX = "nginx"
ENVOY = "Envoy, outlier detection"
ENVOY_MCP = "Envoy, MCP filter"
EVERY = (FUSELINE, HAPROXY, NGINX, ENVOY, ENVOY_MCP)
CONNECTIONS = 4096


@dataclass(frozen=True)
class Rig:
    binary: str
    proxy_core: int
    load_core: int
    quick: bool

    @property
    def rounds(self) -> int:
        return 1 if self.quick else 5

    @property
    def short_rounds(self) -> int:
        """For CPU time, which on a shared host drifts by a third within seconds."""
        return 1 if self.quick else 15

    @property
    def seconds(self) -> int:
        return 1 if self.quick else 2

    @contextmanager
    def proxy(self, name: str, upstream: int) -> Iterator[Server]:
        port, admin = free_ports(2)
        with tempfile.TemporaryDirectory() as folder:
            if name == FUSELINE:
                command = fuseline(Path(folder), port, upstream, self.binary, admin)
            elif name == HAPROXY:
                command = haproxy(Path(folder), port, upstream)
            elif name == NGINX:
                command = nginx_proxy(Path(folder), port, upstream)
            else:
                command = envoy(Path(folder), port, upstream, mcp=name == ENVOY_MCP)
            with serving(command, self.proxy_core, port, admin if name == FUSELINE else 0) as proxy:
                yield proxy

    @contextmanager
    def proxies(self, names: tuple[str, ...], upstream: int) -> Iterator[dict[str, Server]]:
        with ExitStack() as stack:
            yield {name: stack.enter_context(self.proxy(name, upstream)) for name in names}


def write(path: Path, text: str) -> str:
    path.write_text(text)
    return str(path)


def fuseline(folder: Path, port: int, upstream: int, binary: str, admin: int) -> list[str]:
    config = f"""
upstreams:
  up:
    url: http://{HOST}:{upstream}/up
  # For timing refusals, which an early probe would interrupt.
  unprobed:
    url: http://{HOST}:{upstream}/up
    breaker: {{early_probes: false}}
"""
    return [
        *(binary, "run", "--config", write(folder / "fuseline.yaml", config), "--workers", "1"),
        *("--proxy-listen", f"{HOST}:{port}", "--admin-listen", f"{HOST}:{admin}"),
    ]


def haproxy(folder: Path, port: int, upstream: int) -> list[str]:
    config = f"""
global
  nbthread 1
  maxconn {CONNECTIONS}
defaults
  mode http
  timeout connect 5s
  timeout client 60s
  timeout server 60s
  http-reuse always
listen up
  bind {HOST}:{port}
  server up {HOST}:{upstream}
"""
    return ["haproxy", "-db", "-f", write(folder / "haproxy.cfg", config)]


def nginx(folder: Path, http: str) -> list[str]:
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    # With no master, the worker is the one process to measure and to stop.
    config = f"""
daemon off;
master_process off;
pid {folder}/nginx.pid;
events {{ worker_connections {2 * CONNECTIONS}; }}
http {{
  access_log off;
  keepalive_requests 100000000;
  client_max_body_size 0;
  {" ".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)}
  {http}
}}
"""
    return ["nginx", "-e", "stderr", "-c", write(folder / "nginx.conf", config)]


def nginx_proxy(folder: Path, port: int, upstream: int) -> list[str]:
    http = f"""
  upstream up {{ server {HOST}:{upstream}; keepalive 256; keepalive_requests 100000000; }}
  server {{
    listen {HOST}:{port};
    location / {{
      proxy_pass http://up;
      proxy_http_version 1.1;
      proxy_set_header Connection "";
      proxy_request_buffering off;
      client_body_buffer_size 64k;
    }}
  }}
"""
    return nginx(folder, http)


def envoy(folder: Path, port: int, upstream: int, mcp: bool) -> list[str]:
    route = {"match": {"prefix": "/"}, "route": {"cluster": "up", "timeout": "60s"}}
    # The defaults of 1,024 would refuse half of the open streams.
    limits = dict.fromkeys(("max_connections", "max_pending_requests", "max_requests"), CONNECTIONS)
    up = cluster(
        "up",
        upstream,
        connect_timeout="5s",
        outlier_detection={"consecutive_5xx": 5},
        circuit_breakers={"thresholds": [limits]},
    )
    inspection = [extension("http.mcp", "Mcp")] if mcp else []
    config = bootstrap([route], [up], port, inspection, generate_request_id=False)
    return [*envoy_command(folder, config), "--log-level", "error"]
