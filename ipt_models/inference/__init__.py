"""From the influence of rows to a covariance: sandwiches, leverage corrections and refits."""
