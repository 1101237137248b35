"""The operations in JAX, for any device."""
