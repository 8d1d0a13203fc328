"""This package implements ``study``, which compares estimators by repeating whole runs of them.

Each experiment is run many times at each level, which is a budget or a tolerance. The runs of one experiment
at one level are a cell, and they give its risk (the mean loss), bias, variance and coverage. The risk is then
fitted against the cost, to rank the experiments by asymptotic efficiency, as in Glynn and Whitt (1992), The
Asymptotic Efficiency of Simulation Estimators.

- ``study.py`` is the public function, and checks its input. Start there.
- ``plan.py`` runs the reference runs and then the cells, and builds the tables.
- ``reference.py`` estimates the true value from longer runs, if the user gave none.
- ``repeats.py`` has the sampler and the estimator of one cell.
- ``rates.py`` fits each experiment's efficiency rate and value, and ranks the experiments.
- ``presenter.py`` prints and draws the result.
"""
