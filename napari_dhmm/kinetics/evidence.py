"""The grades of evidence on which every choice of the fit is made. Gains are in ln P."""

from scipy.special import ndtri

Z_95 = float(ndtri(0.975))
DROP_95 = Z_95**2 / 2  # The fall of ln P at the ends of a 95% profile interval.

# What one or two idle parameters gain in about one test in 20, in one in 100, and practically never.
WEAK, STRONG, DECISIVE = 1.5, 3.5, 11.0
BEYOND_CHANCE = 2.7  # Standard errors that go with strong evidence.
SLIGHT_SHARE = 0.05  # Of the time. Less hardly changes a state or its lifetime.
