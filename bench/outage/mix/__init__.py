"""Mixed traffic in real time, against Fuseline's built-in settings."""
