"""Bead images and the background, learned from a few clips."""
