"""The default method."""

from jaxcd._methods.auto.method import Auto

__all__ = ["Auto"]
