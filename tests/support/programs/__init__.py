"""Programs that run in a process of their own, some with packages that the tests lack."""
