"""One agent workload, run directly, through Envoy and through Fuseline, under five faults."""
