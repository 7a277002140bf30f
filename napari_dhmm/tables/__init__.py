"""An analysis as tidy tables, and back from the tables to one bead's arrays."""
