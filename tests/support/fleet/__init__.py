"""Many pods that share one Redis, under load."""
