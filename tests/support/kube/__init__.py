"""The charts, and as much of Kubernetes as it takes to run what they render."""
