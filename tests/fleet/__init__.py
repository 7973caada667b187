"""Pods that share circuits, limits and sessions through Redis."""
