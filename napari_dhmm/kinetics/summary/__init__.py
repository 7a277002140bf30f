"""What a fit reports: each bead, the population, diagnostics and checks."""
