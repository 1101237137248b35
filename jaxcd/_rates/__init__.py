"""How fast each method converges at a solution."""
