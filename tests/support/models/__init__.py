"""Real model servers, and calls to them."""
