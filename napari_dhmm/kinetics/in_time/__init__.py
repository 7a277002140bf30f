"""Kinetics that are not steady: periods, tethers that switch on or off, and the course of a field in time."""
