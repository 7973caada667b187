"""What the tests share: the proxy, the servers behind it and the clients in front of it."""
