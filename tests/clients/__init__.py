"""The real binary between official SDKs and real MCP servers."""
