"""Learns the step models, the number of states and each bead's size from the traces."""
