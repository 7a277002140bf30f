"""Where the beads are in a field, given their images."""
