"""Did the weighting work? Balance, weights, tests of the stages, and plots."""
