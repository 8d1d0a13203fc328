"""What ``Sensitivity`` and ``ValueOfInformation`` share: a model of uncertain inputs, called in rounds.

A *round* is a stage on independently scrambled Sobol *sets*. Row i is point ``i // sets`` of set
``i % sets``, so any prefix of a round is a fair sample. ``rounds`` says how large the next may be.

``sampler`` and ``calling`` make the many calls of each row, ``sets`` summarises a round's rows, and
``presenter`` ranks the estimates.
"""
