"""``study`` repeats whole runs to measure the risk, coverage and convergence rate of each estimator."""
