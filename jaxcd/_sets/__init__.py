"""Sets: what users write, and the product of polyhedra that the solvers see."""
