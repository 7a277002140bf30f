"""Finds what a fit took for states, but is no looping."""
