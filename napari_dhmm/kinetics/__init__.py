"""Traces to lifetimes and states. Equation numbers are those of Beausang & Nelson 2007."""
