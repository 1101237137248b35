"""Pieces for a loop that the user owns."""
