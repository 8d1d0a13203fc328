"""The engine runs an experiment: it hands out tasks, merges their results in order, and decides when to stop.

Nothing here knows a particular statistical method. An experiment supplies two objects:

- a *sampler* (tasks.py), which runs on the workers and calls the user's model;
- an *estimator* (policies.py), which runs in the calling process and turns the data so far into estimates.

A *runner* (runner.py) pairs them and holds everything that changes during a run. The *driver* (driver.py)
moves tasks between any number of runners and one *executor* (executors/), which decides where they run.
There are two kinds of runner: stages/ is for independent sampling, and chains/ for recursions and long
series.

The driver's parts are pending.py (its records), task_sizing.py, bundles.py and stragglers.py. For a slow
model, slow_calls.py steers the tasks call by call, and journal.py keeps each finished call until it counts.
reproducibility.py and repeated_call.py check that a call gives the same bits when it is made again.
"""
