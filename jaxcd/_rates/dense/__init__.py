"""Rates from dense matrices."""
