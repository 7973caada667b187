"""MCP clients and servers, for a test to put the proxy between."""
