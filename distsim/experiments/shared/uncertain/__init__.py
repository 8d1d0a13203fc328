"""What ``Sensitivity`` and ``ValueOfInformation`` share: a model of uncertain inputs, called in rounds.

A *round* is a stage on independently scrambled Sobol *sets*. Row i is point ``i // sets`` of set
``i % sets``, so any prefix of a round is a fair sample. ``rounds`` says how large the next may be.

``priors`` turns uniforms into inputs, ``sampler`` and ``calling`` make the many calls of each row, and
``sets`` reads the result and gives its intervals.
"""
