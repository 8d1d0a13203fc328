"""Pass the subcommands ``submit``, ``status``, ``logs`` and ``stop`` on to the code for Slurm or for Ray."""

from argparse import Namespace

from distsim.cli import cluster
from distsim.cli.slurm import records, subcommands
from distsim.engine.executors import allocation
from distsim.errors import InputError
from distsim.inputs import jobs


def submit(args: Namespace) -> int:
    """Start a job on a cluster, and leave it running."""
    address = args.address or jobs.read(args.job).run.get("address")
    if args.slurm is not None or address == allocation.ADDRESS:
        return subcommands.submit(args)
    if args.requeues is not None:
        raise InputError('--requeues is for a job on Slurm. Add --slurm "OPTIONS", or leave it out.')
    return cluster.submit(args)


def status(args: Namespace) -> int:
    """Say how submitted jobs are doing."""
    return subcommands.status(args) if _is_about_slurm(args) else cluster.status(args)


def logs(args: Namespace) -> int:
    """Print a submitted job's output."""
    return subcommands.logs(args) if _is_about_slurm(args) else cluster.logs(args)


def stop(args: Namespace) -> int:
    """Stop a submitted job, keeping its work so far."""
    return subcommands.stop(args) if _is_about_slurm(args) else cluster.stop(args)


def _is_about_slurm(args: Namespace) -> bool:
    """Return whether the user means Slurm's jobs: by the address, by the id, or by which there are."""
    if args.address:
        return bool(args.address == allocation.ADDRESS)
    if args.id:
        return bool(args.id[0].isdigit())  # the id of a job on Ray begins with "distsim"
    if any(records.folder_here().glob("*.json")):
        return True
    return not cluster.is_in_use(args) and subcommands.has_jobs_elsewhere()
