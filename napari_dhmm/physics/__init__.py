"""From states and lifetimes to physics: lengths of DNA by a ruler, and J-factors by a titration."""
