"""The forward problem: from a cost curve to equilibrium flows."""
