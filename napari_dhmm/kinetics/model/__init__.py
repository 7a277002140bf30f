"""What is fitted: step densities, the graph of hidden states, and drawing from both."""
