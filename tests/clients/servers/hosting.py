"""Serves an ASGI app on loopback, at the port that the first argument names."""

import json
import socket
import sys

import uvicorn


def report(**fields):
    print(json.dumps(fields), flush=True)


def serve(app):
    listener = socket.create_server(("127.0.0.1", int(sys.argv[1])))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    report(message="listening", port=listener.getsockname()[1])
    uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])
