"""Diagnostics as codes with values, and the one place where they become sentences."""
