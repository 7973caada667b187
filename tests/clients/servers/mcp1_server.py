"""A stateful server on Python `mcp` 1.x, which knows nothing of `server/discover`."""

from hosting import serve, with_reports
from mcp.server.fastmcp import FastMCP

serve(with_reports(FastMCP("stateful", log_level="CRITICAL").streamable_http_app()))
