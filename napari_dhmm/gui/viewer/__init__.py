"""What the docks of one viewer share, and what is drawn on its canvas."""
