"""Pixels to positions."""
