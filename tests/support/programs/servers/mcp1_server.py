"""A stateful server on Python `mcp` 1.x, which knows nothing of `server/discover`."""

from mcp.server.fastmcp import FastMCP

from tests.support.programs.servers.hosting import serve, with_reports

serve(with_reports(FastMCP("stateful", log_level="CRITICAL").streamable_http_app()))
