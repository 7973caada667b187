"""The charts and the injector, without a cluster."""
