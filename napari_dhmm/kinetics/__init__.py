"""The diffusive hidden Markov model and its fit, on arrays. Method, in the docs, has the equations."""
