"""This package runs a job as a Slurm batch job, which ``distsim submit --slurm`` starts.

- ``subcommands.py`` carries out ``submit``, ``status``, ``logs`` and ``stop``, on the login node.
- ``checking.py`` finds the errors in a job that can be found before it waits.
- ``batch_script.py`` checks the user's options for sbatch, and writes the script.
- ``requeueing.py`` runs inside the job. It ends the run before the time limit, and requeues the job.
- ``records.py`` has the small files through which a job tells the subcommands how it is doing.
"""
