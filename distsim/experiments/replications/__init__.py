"""Independent replications: means, functions of means, quantiles, control variates and budgets."""
