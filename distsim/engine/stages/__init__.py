"""This package runs experiments that draw independent, numbered rows, in one stage after another.

- A *row* is the outputs of one sampling unit, such as a replication, an outer point or a finite difference.
  Arrays of rows have the shape (outputs, rows), and a row that failed is NaN throughout.
- A *stage* is a sequence of rows that are all drawn in the same way. Plain replications are one endless
  stage, a pilot and a main run are two, and a multilevel run has dozens.
- A *setting* is a stage's parameters, such as a level or a step size. Each experiment defines its own type.
- The *sampler* (sampler.py) computes rows on the workers, from the seed, the setting and the rows' indices.
- The *evidence* (evidence.py) is the results of the finished stages, and a summary of the current one.
- The *estimator* (estimator.py) reads the evidence to choose the next stage and to compute the estimates.
- The *runner* (runner.py) does all the bookkeeping between them.

An experiment subclasses only the sampler and the estimator. docs/extending.md has a complete example.
"""
