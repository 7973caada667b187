"""An operator's view: the command line, and a sidecar whose calls succeed or fail on demand."""

import json
import os
import subprocess
from contextlib import closing
from http.client import HTTPConnection

from support.peers import Peer, Recording
from support.process import PATIENCE
from support.proxy import BINARY, STAYS_OPEN, Proxy


def fuseline(*arguments, code=0, stdin="", **variables):
    done = subprocess.run(
        [BINARY, *arguments],
        input=stdin,
        env={**os.environ, **variables},
        capture_output=True,
        text=True,
        timeout=PATIENCE * 3,
        check=False,
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done


def request(port, method, path, body=None, headers=None):
    with closing(HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as connection:
        connection.request(method, path, body, headers or {})
        response = connection.getresponse()
        return response.status, response.read().decode()


class Tools(Recording):
    """An MCP server that echoes a call's arguments, or fails if they hold `fail`."""

    def do_POST(self):
        call = json.loads(self.record())
        arguments = call["params"]["arguments"]
        answer = {"result": {"content": [], "structuredContent": arguments}}
        if "fail" in arguments:
            answer = {"error": {"code": -32603, "message": json.dumps(arguments)}}
        body = json.dumps({"jsonrpc": "2.0", "id": call["id"], **answer}).encode()
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


class Operated(Proxy):
    """Two failures open a circuit."""

    def __init__(self, net, *flags, **settings):
        self.tools = Peer(Tools)
        net.cleanup.callback(self.tools.stop)
        upstream = {
            "url": self.tools.url("127.0.0.1"),
            "breaker": {**STAYS_OPEN, "failure_threshold": 2},
        }
        super().__init__(net.folder, upstream | settings, {}, *flags)
        net.cleanup.callback(self.kill)
        self.admin_port = self.port_of("admin")
        self.admin = f"127.0.0.1:{self.admin_port}"
        self._admin = f"http://{self.admin}"

    def port_of(self, listener):
        return int(self.wait_for(message="listening")[listener].rpartition(":")[2])

    def command(self, *arguments, **options):
        return fuseline(*arguments, "--admin", self.admin, **options)

    def post(self, path, document, headers=None):
        headers = {"content-type": "application/json", **(headers or {})}
        return json.loads(request(self.port, "POST", path, json.dumps(document), headers)[1])

    def call(self, tool, headers=None, meta=None, path="/up", **arguments):
        """Returns the JSON-RPC error's code, or None."""
        params = {"name": tool, "arguments": arguments, "_meta": meta or {}}
        message = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params}
        return self.post(path, message, headers).get("error", {}).get("code")

    def trip(self, tool):
        assert [self.call(tool, fail=True) for _ in range(2)] == [-32603] * 2
        self.wait_for_circuit(f"up/tool/{tool}", state="OPEN")

    def terminate(self):
        self._child.terminate()
        return self._child.wait(PATIENCE)
