"""Agent runs through the proxy, in three frameworks."""
