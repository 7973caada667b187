"""The chart on a disposable API server."""
