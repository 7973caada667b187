"""Clients that make a call for each line of their input."""
