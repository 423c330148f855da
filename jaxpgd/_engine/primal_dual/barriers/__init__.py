"""The cones that have a barrier, one a file."""
