"""Reductions, norms, scaling and linear solves. Plain arrays go in and out."""
