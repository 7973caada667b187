"""An agent's calls, made directly, through Envoy and through Fuseline, while servers fail."""
