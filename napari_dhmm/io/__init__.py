"""Movies, track tables and the result folder."""
