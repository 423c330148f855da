"""The entry points: they check arguments, assemble the operator and choose the method."""
