"""`tune` and `diagnose`."""
