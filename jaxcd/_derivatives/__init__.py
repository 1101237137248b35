"""Derivatives of minimisers."""
