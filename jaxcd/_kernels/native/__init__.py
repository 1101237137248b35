"""The operations in C++, for a CPU."""
