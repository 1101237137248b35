"""Pytrees, reading input, tracing, batching and progress."""
