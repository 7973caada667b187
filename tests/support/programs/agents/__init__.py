"""One agent run in each framework."""
