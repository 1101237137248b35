"""Methods: how one step is taken."""
