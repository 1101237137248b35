"""Rates from products alone."""
