"""This package holds the sampling of uncertain inputs that ``Sensitivity`` and ``ValueOfInformation`` share.

Both use randomized quasi-Monte Carlo. A *randomization* is one independent scrambling of Sobol's points, and
the spread among the randomizations' means gives Student's interval. A *round* is one stage of a run: R
randomizations, each of the same number of points. A *row* is the work for one point, which takes many calls
of the model. Row i is point ``i // R`` of randomization ``i % R``, so a round that is cut short is still a
fair sample. A row's calls are reduced to a few *statistics* for each output, whose means are what is sought.

A run grows by rounds. A larger round replaces the one before, or a small one adds randomizations to it.

- ``rounds`` says how large the next round may be, and divides it into randomizations.
- ``sampler`` is the base of both samplers, which cuts a task's rows into blocks.
- ``calls`` makes the calls for one block of rows.
- ``failed_inputs`` tests whether skipped failures depend on the inputs.
- ``rare_inputs`` holds a run back until it has drawn the rare values of its discrete inputs.
- ``round_summary`` holds what the driver keeps of a round.
- ``kept_calls`` keeps the single calls of a small run, for its last analysis.
- ``polynomials`` has the terms from which a surrogate of the model is fitted.
- ``reporting`` fills in the parts of an analysis that are the same for both experiments.
- ``presenter`` ranks the estimates in tables and bar charts.
"""
