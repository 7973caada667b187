"""Support for the Kubernetes tests."""
