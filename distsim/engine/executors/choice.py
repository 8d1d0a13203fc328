"""Choose the executor of a run, from the user's options and the form of the model."""

from distsim.engine.executors import allocation
from distsim.engine.executors.base import Executor, Placement, preset_address, ray_is_up
from distsim.engine.executors.capacity import cores, memory_bytes
from distsim.engine.executors.local import InlineExecutor, ThreadExecutor
from distsim.engine.executors.processes import ProcessExecutor
from distsim.engine.executors.promoting import PromotingExecutor
from distsim.engine.executors.shipping import Shipment, Workload
from distsim.errors import InputError
from distsim.models import guard


def choose(placement: Placement, workload: Workload) -> Executor:
    """Return the lightest executor that can honour the options.

    An address, or anything else that needs Ray, gets Ray, but a Slurm allocation of one node needs none.
    """
    address, allocated_cores = placement.address, None
    if address == allocation.ADDRESS:
        allocation.check_can_be_used()
        if allocated_cores := allocation.cores_if_only_node():
            address = None
            allocation.announce("1 node", allocated_cores)
    if address is None and placement.workers == 1:
        if not _can_enforce_timeout_here(workload):
            raise InputError(
                "With workers=1, timeout cannot stop a compiled model, or any model outside the main "
                'thread. Add address="local", or leave workers out.'
            )
        return InlineExecutor()
    if placement.address is None:
        address = preset_address()
    local_cores = allocated_cores or cores()
    if address or ray_is_up() or placement.pip or placement.gpus:
        from distsim.engine.executors.on_ray import RayExecutor

        return RayExecutor(placement, address or "local", workload, local_cores)
    return _choose_without_ray(placement, workload, _local_worker_count(placement, local_cores))


def _choose_without_ray(placement: Placement, workload: Workload, count: int) -> Executor:
    """Return an executor with ``count`` workers on this machine.

    Models that release the GIL run on threads. Other Python models begin in this process, and move to worker
    processes if the run proves long enough.
    """
    # A process has one current folder, so calls that change it stay out of the user's.
    changes_folder = workload.workspace and workload.workspace.python_files is not None
    releases_gil = all(sampler.threads for sampler in workload.samplers)
    would_block_driver = placement.keeps_driver_free and not releases_gil
    if changes_folder or would_block_driver or not _can_enforce_timeout_here(workload):
        return ProcessExecutor(Shipment(workload), count, placement.cpus)
    if releases_gil or (count == 1 and not workload.timed):
        return ThreadExecutor(count)
    return PromotingExecutor(workload, count, placement.cpus)


def _can_enforce_timeout_here(workload: Workload) -> bool:
    """Return whether this process can stop a call in time. Only a worker can be stopped in compiled code."""
    if not workload.timed:
        return True
    return guard.can_interrupt() and not any(sampler.compiled for sampler in workload.samplers)


def _local_worker_count(placement: Placement, local_cores: int) -> int:
    """Return how many calls may run at once on this machine, given the cores and memory that each needs."""
    count = placement.workers or int(local_cores / max(placement.cpus, 1))
    if placement.memory:
        count = min(count, int(memory_bytes() / placement.memory))
    return max(count, 1)
