"""Dense and sparse matrices, factorisations, Krylov methods and eigenvalues."""
