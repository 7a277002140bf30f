"""Estimates the rates, with the step models held."""
