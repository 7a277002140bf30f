"""Track tables of every layout, as raw tracks."""
