"""The seeded fault run, and the limits."""
