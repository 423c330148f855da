"""The solver: its entry points, its loop and its results."""
