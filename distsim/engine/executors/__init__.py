"""An executor runs the driver's tasks somewhere, and returns their outcomes.

It knows nothing of statistics. A task is some replications or some steps of a chain, and a *sampler* is the
object that does it. Its result does not depend on where it runs, so any task may be run twice, or moved.

- ``base`` defines the interface, and ``choice`` picks the executor for a run.
- ``capacity`` finds the cores and memory that a process may use, and ``allocation`` reads Slurm's variables.
- ``local`` runs tasks in this process, and ``processes`` in worker processes on this machine, with ``child``
  and ``child_main``. ``promoting`` starts with the first and moves to the second when that will pay.
- ``on_ray`` runs them on Ray, with ``embedded``, ``connection``, ``monitor``, ``autoscaling``, ``waiting``,
  ``memory`` and ``relays``. ``ray_node`` starts one node of a Ray that belongs to the run.
- ``on_slurm`` starts such a Ray on a Slurm allocation, with ``slurm_node``, ``shared_disk`` and
  ``slurm_commands``.
- ``shipping``, ``folders`` and ``ambient`` pack what a worker needs. ``worker`` unpacks it and runs tasks.
- ``overrides`` lets the runs of several threads share a change to a setting of the interpreter.
"""
