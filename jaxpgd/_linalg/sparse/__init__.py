"""Sparse matrices, and their factorisation on the host."""
