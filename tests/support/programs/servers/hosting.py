"""Serves an ASGI app on loopback, at the port that the first argument names."""

import re
import socket
import sys

import uvicorn

from tests.support.programs.reports import report


def with_reports(app):
    """Reports each request as it is answered, with its JSON-RPC method and its session."""

    async def reporting_app(scope, receive, send):
        body = bytearray()

        async def keeping_receive():
            message = await receive()
            body.extend(message.get("body", b""))
            return message

        async def reporting_send(message):
            if message["type"] == "http.response.start":
                method = re.search(rb'"method": ?"([^"]+)"', body)
                report(
                    request=method[1].decode() if method else scope["method"],
                    query=scope["query_string"].decode(),
                    session=dict(scope["headers"]).get(b"mcp-session-id", b"").decode(),
                    status=message["status"],
                )
            await send(message)

        await app(scope, keeping_receive, reporting_send)

    return reporting_app


def serve(app):
    listener = socket.create_server(("127.0.0.1", int(sys.argv[1])))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    report(message="listening", port=listener.getsockname()[1])
    uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])
