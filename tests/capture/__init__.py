"""Transparent capture, in network namespaces. Needs root."""
