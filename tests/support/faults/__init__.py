"""Callers and servers that misbehave on purpose, down to the byte."""
