"""Benchmarks of jaxcd beside other solvers. Start with `python -m benchmarks.run --help`."""
