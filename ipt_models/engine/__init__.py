"""The sequential just-identified system: its solvers, its Jacobian and its covariance."""
