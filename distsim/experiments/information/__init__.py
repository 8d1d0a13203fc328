"""The expected value of perfect information about all of a decision's inputs, or about some.

A *question* is a set of inputs to learn. Its value is the least, over the options, of the mean *regret*: what
the best option given those inputs gains over that one. ``questions`` has them, with the inputs conditioned.

Each outer point gets two independent *copies* of its inner mean. ``regrets`` makes an upper and a lower bound
of them, and ``sampler`` and ``tiles`` make the calls, in the rounds of ``design``. ``knowledge`` keeps what
they found, ``bounds`` gives the interval over both, and ``answer`` the analysis. ``schedule`` says what each
question still needs, and ``planner`` chooses the rounds for that.
"""
