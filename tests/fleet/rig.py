"""A real Redis, real pods, an upstream behind them and callers in front of them."""

import shutil
import socket
import threading
import time
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from queue import SimpleQueue
from tempfile import mkdtemp

from support.peers import Peer, Recording
from support.process import PATIENCE, TOOLS, Process, wait_until
from support.proxy import Proxy

REDIS_CIRCUIT = "shared/redis"
FALLBACKS = "fuseline_rate_limit_fallback_total"


class Redis:
    def __init__(self, folder):
        self._folder = folder
        self.process = None
        # Held, so that nothing else can come to listen there while Redis is away.
        self._holder = socket.socket()
        self._holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._holder.bind(("127.0.0.1", 0))
        self.port = self._holder.getsockname()[1]

    def start(self):
        binary = shutil.which("redis-server", path=TOOLS / "bin") or shutil.which("redis-server")
        assert binary, "redis-server is missing: run scripts/tool redis-server"
        address = ("--bind", "127.0.0.1", "--port", str(self.port))
        self.process = Process(binary, *address, "--save", "", "--dir", self._folder)

        def started():
            assert self.process.running, self.process.tail()
            return "Ready to accept connections" in self.process.output()

        wait_until(started, "Redis to start")
        return self

    def stop(self):
        if self.process:
            self.process.kill()
        self._holder.close()

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.port), timeout=PATIENCE)

    def ask(self, command):
        """Only for commands that answer with a number or one string."""
        with self.connect() as connection, connection.makefile("rb") as replies:
            connection.sendall(f"{command}\r\n".encode())
            head = replies.readline()
            if head[:1] == b"+":
                return head[1:].decode().strip()
            assert head[:1] in b":$", head
            number = int(head[1:])
            return number if head[:1] == b":" else replies.read(max(number, 0)).decode()

    def info(self, section):
        lines = self.ask(f"INFO {section}").splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)

    def usage(self):
        """Totals so far: `COMMAND.calls`, `COMMAND.usec`, the process's `cpu` in µs, `seconds`."""
        cpu = self.info("cpu")
        spent = float(cpu["used_cpu_sys"]) + float(cpu["used_cpu_user"])
        usage = Counter(cpu=spent * 1e6, seconds=time.monotonic())
        for command, fields in self.info("commandstats").items():
            for name, value in (field.split("=") for field in fields.split(",")):
                if name in ("calls", "usec"):
                    usage[f"{command.removeprefix('cmdstat_')}.{name}"] = int(value)
        return usage


class Answer(Recording):
    """Fails under /fail. Under /gate it waits to be given a status. /begin starts a session."""

    def do_GET(self):
        self.record()
        status = 500 if self.path.startswith("/fail") else 200
        if self.path.startswith("/gate"):
            self.server.gates.append(gate := SimpleQueue())
            status = gate.get()
        self.send_response(status)
        if self.path.startswith("/begin"):
            self.send_header("mcp-session-id", uuid.uuid4().hex)
        self.send_header("content-length", "0")
        self.end_headers()

    do_POST = do_DELETE = do_GET


class Upstream(Peer):
    request_queue_size = 128

    def __init__(self):
        self.gates = []
        super().__init__(Answer)
        self.address = f"127.0.0.1:{self.port}"

    def settings(self, **settings):
        return {"url": f"http://{self.address}", **settings}

    def release(self, status):
        for _ in range(len(self.gates)):
            self.gates.pop(0).put(status)


class Pod(Proxy):
    def connect(self):
        return closing(HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE * 2))

    def call(self, path, method="GET", headers=None):
        with self.connect() as connection:
            return exchange(connection, path, method, headers)

    def circuit(self, name="up"):
        return self.health()["breakers"][name]

    def fallbacks(self):
        reasons = ("circuit_open", "timeout", "error")
        return Counter({reason: int(self.metric(FALLBACKS, reason=reason)) for reason in reasons})


def exchange(connection, path, method="GET", headers=None, body=None):
    connection.request(method, path, body, headers or {})
    response = connection.getresponse()
    response.read()
    return response


def wait_for_all(pods, circuit, state):
    for pod in pods:
        pod.wait_for_circuit(circuit, state=state)


def statuses(pods, path, each):
    """All the pods are called at once, `each` times."""

    def work(pod):
        with pod.connect() as connection:
            return Counter(exchange(connection, path).status for _ in range(each))

    with ThreadPoolExecutor(len(pods)) as pool:
        return sum(pool.map(work, pods), Counter())


@dataclass
class Call:
    pod: Pod
    sent: float
    answered: float
    status: int | str


class Load:
    """One caller for each entry of `pods`, which rests for `pause` seconds between calls."""

    def __init__(self, pods, path, pause, send):
        self._send = send
        self._ending = threading.Event()
        self._logs = [[] for _ in pods]
        self._callers = [
            threading.Thread(target=self._work, args=[pod, path, pause, log], daemon=True)
            for pod, log in zip(pods, self._logs, strict=True)
        ]
        for caller in self._callers:
            caller.start()

    def _work(self, pod, path, pause, log):
        with pod.connect() as connection:
            while not self._ending.wait(pause):
                sent = time.monotonic()
                try:
                    status = self._send(connection, path).status
                except Exception as error:
                    status = repr(error)
                    connection.close()
                log.append(Call(pod, sent, time.monotonic(), status))

    def calls(self):
        return [call for log in self._logs for call in log]

    def advance(self, calls, held=lambda: 0):
        """Waits for this many more calls by each caller, but for those that are `held`."""
        goals = [(log, len(log) + calls) for log in self._logs]
        wait_until(lambda: sum(len(log) < goal for log, goal in goals) <= held(), "more calls")

    def stop(self):
        self._ending.set()

    def ended(self):
        return not any(caller.is_alive() for caller in self._callers)


class Rig:
    """Starts a test's servers and pods, and leaves their ending to `cleanup`."""

    def __init__(self, folder, cleanup):
        self._folder = folder
        self.cleanup = cleanup

    def redis(self):
        redis = Redis(self._folder)
        self.cleanup.callback(redis.stop)
        return redis

    def upstream(self):
        upstream = Upstream()
        self.cleanup.callback(upstream.stop)
        return upstream

    def pods(self, upstreams, redis, count=10, **shared):
        sections = {"upstreams": upstreams, "workers": 1}
        if redis:
            # A busy machine must not pass for an outage of Redis.
            sections["shared"] = {"redis": f"redis://127.0.0.1:{redis.port}", "timeout": "5s"}
            sections["shared"] |= shared
        pods = []
        for _ in range(count):
            pods.append(Pod(Path(mkdtemp(dir=self._folder)), {}, sections))
            self.cleanup.callback(self._end, pods[-1])
        if redis and redis.process:
            for pod in pods:
                # One success is the connection, and the next is the list of circuits.
                wait_until(lambda p=pod: p.circuit(REDIS_CIRCUIT)["success_count"] > 1, "Redis")
        return pods

    @staticmethod
    def _end(pod):
        survived = pod.running
        pod.kill()
        print(*(line for line in pod.output().splitlines() if "DEBUG" not in line), sep="\n")
        assert survived, "the proxy exited"

    @contextmanager
    def load(self, pods, path, pause, gated=None, send=exchange):
        """Calls that wait at the `gated` upstream are let go at the end."""
        load = Load(pods, path, pause, send)

        def ended():
            if gated:
                gated.release(200)
            return load.ended()

        try:
            yield load
        finally:
            load.stop()
            wait_until(ended, "the callers to end")
