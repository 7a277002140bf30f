"""Runs the stages in order: movie to tracks to traces to kinetics."""
