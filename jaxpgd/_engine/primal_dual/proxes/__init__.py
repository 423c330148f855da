"""Terms that the loop takes by their proxes: any operator, and maps that have no matrix."""
