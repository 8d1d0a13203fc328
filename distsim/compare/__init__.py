"""Functions that compare several runs: ``sweep``, ``select`` and ``study``, and the scenarios they share."""
