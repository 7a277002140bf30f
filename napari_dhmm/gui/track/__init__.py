"""The Track dock."""
