"""The loop that carries multipliers, for constraints that are given as linear rows."""
