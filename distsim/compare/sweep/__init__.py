"""This package implements ``sweep``: multiple comparisons with a baseline, on common random numbers.

Every scenario is an ordinary run, and all have the same seed. Each estimate's difference from the baseline
gets a paired confidence interval, which is narrow as far as the two runs' errors are correlated. Šidák's
correction makes all those intervals hold together. By default each scenario stops as if it ran alone. With
``tolerance_on="differences"``, they all advance in rounds to a common count, until the differences meet it.

- ``sweep.py`` is the public function, and checks its input. Start there.
- ``baseline.py`` finds the scenario that the user means by ``baseline``.
- ``plan.py`` starts the scenarios' runners, and decides on each further round.
- ``differences.py`` chooses which differences to estimate, at what level, and which to wait for.
- ``pairing.py`` computes the interval of one difference, or of a function of several.
- ``presenter.py`` prints and draws the result.
"""
