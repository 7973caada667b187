"""Servers that report their port, and what reaches them, in JSON lines."""
