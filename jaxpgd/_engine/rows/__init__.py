"""The loop that carries multipliers, for a problem whose constraints are linear rows."""
