"""This package implements ``select``: ranking and selection by sequential elimination.

The alternatives are scenarios, and they are sampled on common random numbers. There are two phases.

1. The elimination phase goes in rounds. Each round takes every surviving scenario to the same number of
   replications, which grows geometrically. An interim analysis then eliminates each scenario whose paired
   confidence bound shows it to be worse than another. The phase ends at a limit, or when no survivor can
   beat the sample best by more than the indifference zone, which is the user's ``within``. The probability
   of a good selection, one within that distance of the true best, is then at least ``confidence``, as far
   as the bounds are accurate.
2. The selected scenario, called the winner, is estimated from fresh replications, since its mean in the
   first phase is biased by having been selected.

Messages to the user call the first phase "the race". docs/selecting.md has the measured performance.

- ``select.py`` is the public function, and checks its input. Start there.
- ``plan.py`` runs the two phases, one after the other.
- ``estimators.py`` has the estimator of each phase. The first one chooses the next round.
- ``allocation.py`` divides the limits between the phases, and among the rounds and scenarios.
- ``elimination.py`` has the confidence bounds, the elimination rule and the final choice.
- ``objective.py`` estimates the mean, or the function of means, by which scenarios are ranked.
- ``rare_events.py`` widens the bounds for rare events that a scenario has not shown yet.
- ``state.py`` defines what is kept between rounds, and how a checkpoint stores it.
- ``restart.py`` runs the elimination again when a resume has changed the scenarios.
- ``bank.py`` holds the stored batch sums, which such a restart uses in place of new replications.
- ``samplers.py`` makes the replications on the workers.
- ``compiled_groups.py`` finds the scenarios that one compiled loop can run together.
- ``outcome.py`` builds the result's warnings, details and table.
- ``penalties.py`` warns if the winner may be on the wrong side of a step or a kink of the objective.
- ``presenter.py`` prints and draws the result.
"""
