"""What is fitted: the graph of states, the step densities, and every prior."""
