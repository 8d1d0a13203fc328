"""``select``: a race of scenarios on common random numbers, and then a fresh estimate of the winner.

Start at ``select.py``. Each round of ``race.py`` takes the survivors to one count; ``elimination.py`` then
drops those that are surely worse, and ``allocation.py`` fits the next round to the limits.
"""
