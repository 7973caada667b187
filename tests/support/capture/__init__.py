"""A pod and the servers that it calls, each in a network namespace."""
