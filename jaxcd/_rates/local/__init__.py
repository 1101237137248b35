"""The face and the method at a solution."""
