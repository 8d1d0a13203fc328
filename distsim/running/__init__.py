"""This package takes a run from the user's call to its result.

``run``, ``sweep``, ``select`` and ``study`` all take the same steps. They parse their options, describe the
run, and hand the session a function that builds their plan, which is one or more of the engine's runners. The
session opens or resumes the run's record, chooses an executor, and drives the plan to its end. Meanwhile it
saves checkpoints and shows the progress. The result is built from the same rows that go to the store.

- ``run.py`` has the public functions ``run`` and ``replay``. Start there.
- ``analyze.py`` has the public function ``analyze``, which needs no simulation and so no session.
- ``options.py`` checks the options that all the calls share.
- ``plan.py`` defines the plan of a single run, which the other plans extend.
- ``session.py`` executes a plan, and handles errors.
- ``interrupts.py`` handles Ctrl-C and SIGTERM.
- ``shared_state.py`` gives a run its snapshot and its turns, and names the state that it changes.
- ``record.py`` writes a run's rows and checkpoints.
- ``saved_calls.py`` stores each slow call as it finishes, and gives it back to a resumed run.
- ``resuming.py`` finds the stored run to resume, and checks that the call may resume it.
- ``roster.py`` matches a call's scenarios with the stored ones.
- ``rebuilding.py`` computes new derived values and quantiles from the rows that a run has kept.
- ``metadata.py`` says what a run is: its kind, model, parameters and options.
- ``fingerprint.py`` checks that a resumed run has the same model and data as the stored one.
- ``describing.py`` turns the user's values into JSON for people to read.
- ``progress.py`` draws the progress bar, or writes its lines to a log.
"""
