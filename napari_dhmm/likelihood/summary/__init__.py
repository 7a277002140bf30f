"""What is reported of a fit."""
