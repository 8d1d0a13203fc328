"""This package estimates the expected value of perfect information (EVPI) and of partial information (EVPPI).

A decision has several options. Write B_d for the net benefit of option d, and S for a *subset* of the
uncertain inputs that could be learnt before choosing. The value of learning S is

    E[max_d E[B_d | S]] - max_d E[B_d]  =  min_d E[regret_d],  where regret_d = max_e E[B_e | S] - E[B_d | S]

That is EVPI if S has every input, and an EVPPI otherwise. It is estimated by nested simulation: each outer
point draws S, and inner calls average over the other inputs and the model's noise. A maximum of noisy means
is biased, so each outer point gets two independent *copies* of its inner means, which give an upper and a
lower bound. The interval covers both. More inner calls close the gap between them, and more outer points
narrow the rest.

The points are Sobol's, in independent randomizations whose spread gives the intervals. A run grows in
*rounds*, as ``shared/uncertain`` describes. A round serves one subset, or else many single inputs at once.

- ``experiment`` has the public class and checks its options.
- ``subsets`` lists the subsets, and conditions the other inputs on each.
- ``design`` has the settings of a round.
- ``sampler`` makes the calls, and ``orthogonal_arrays`` lets single inputs share them.
- ``regrets`` turns the two copies into bounds on each option's regret.
- ``state`` holds what the rounds so far have shown, and its checkpoint format.
- ``bounds`` gives one subset's estimate and interval.
- ``cross_fit`` bounds every subset's regrets from all the calls of a small run.
- ``findings`` reports all of them, with the warnings and the details.
- ``schedule`` sets the precision that each subset needs, and ``planner`` finds the cheapest rounds for that.
- ``estimator`` joins those steps on the driver.
- ``presenter`` prints and draws the result.
"""
