"""The loop, the stopping test and the linearised system. They know no operator or method."""
