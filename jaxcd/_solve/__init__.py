"""The driver that runs a method, and the entry points built on it."""
