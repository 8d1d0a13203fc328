"""Which executor a run gets."""

from distsim.engine.executors.base import Executor, Placement, cores, preset_address, ray_is_up
from distsim.engine.executors.local import Inline, Threads
from distsim.engine.executors.processes import Processes
from distsim.engine.executors.promoting import Promoting
from distsim.engine.executors.shipping import Cargo, Shipment
from distsim.errors import InputError
from distsim.models import guard


def choose(placement: Placement, cargo: Cargo) -> Executor:
    workers, address, kernels = placement.workers, placement.address, cargo.kernels
    # Only a worker process can be stopped in the middle of compiled code.
    stoppable = not cargo.timed or (guard.can_interrupt() and not any(k.compiled for k in kernels))
    if address is None and workers == 1:
        if not stoppable:
            raise InputError(
                "With workers=1, timeout cannot stop a compiled model, or any model outside the main "
                'thread. Add address="local", or leave workers out.'
            )
        return Inline()
    address = address or preset_address()
    if address or ray_is_up() or placement.pip or placement.gpus:
        from distsim.engine.executors.on_ray import OnRay

        return OnRay(placement, address or "local", cargo)
    count = workers or max(int(cores() / max(placement.cpus, 1)), 1)
    if not stoppable:
        return Processes(Shipment(cargo), count, placement.cpus)
    if all(kernel.threads for kernel in kernels) or (count == 1 and not cargo.timed):
        return Threads(count)
    return Promoting(cargo, count, placement.cpus)
