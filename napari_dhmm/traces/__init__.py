"""Positions to clean traces in nm."""
