"""Traces and movies with known truth."""
