"""The loop that carries multipliers, for rows that are linear, curved or in cones."""
