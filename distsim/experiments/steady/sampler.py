"""The sampler of a steady-state run advances one chain of the user's process, on a worker.

Each call of ``process(rng, state, n)`` makes a block of n observations, on a random stream of its own. The
blocks depend on the step count alone, so the results do not depend on how the work is cut into tasks. The
observations are merged into the chain's batch means at once, so the memory stays bounded.
"""

from collections.abc import Sequence
from contextlib import suppress
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from distsim._types import UserFunction
from distsim.engine import interim
from distsim.engine.chains import user_state
from distsim.engine.chains.sampler import ChainSampler, ChainSegment, SegmentResult
from distsim.engine.schema import BATCHES, NAMES, Schema, optional, record
from distsim.errors import Failure, InputError
from distsim.experiments.shared import arguments, means
from distsim.experiments.steady.cycles import CYCLES, RegenerativeCycles
from distsim.experiments.steady.method import DerivedFormulas, SteadyStateMethod
from distsim.inputs import checks
from distsim.models import guard as guards
from distsim.models import outputs
from distsim.models.function_model import FunctionModel
from distsim.models.guard import Guard
from distsim.models.model import CALL_EXCEPTIONS
from distsim.models.outputs import Names, Rows, UnusableOutput
from distsim.models.params import deep_copy, has_generator
from distsim.sampling.streams import Streams
from distsim.stats import Array, batches
from distsim.stats.batches import Batches
from distsim.stats.powers_of_two import ceil_power_of_two

# A run makes this many interim analyses each time its length doubles. That is half the usual number, since
# the analysis of a series costs more.
SERIES_ANALYSES_PER_DOUBLING = 8
# A longer block spreads the overhead of a call more thinly, but takes more memory and delays a pause.
_MIN_BLOCK, _MAX_BLOCK = 64, 65_536
# The chains share the limit on stored batches, but each may keep this many, to place its warm-up by.
_MIN_BATCHES_PER_CHAIN = 1024


class SeriesChain(NamedTuple):
    """One chain so far: the state of the process, and the summaries of its observations."""

    state: Any  # the user's
    names: Names | None = None  # of the outputs; None before the first call
    batches: Batches | None = None  # None until a warm-up that the user fixed is over
    cycles: RegenerativeCycles | None = None  # for the regenerative method


class SeriesSampler(ChainSampler[SeriesChain]):
    """The sampler that calls the process block by block, and summarises what it returns."""

    def __init__(
        self,
        model: FunctionModel,
        chains: int,
        method: SteadyStateMethod,
        derived: DerivedFormulas,
        start: object,
    ) -> None:
        super().__init__(model, chains)
        self.method = method
        self.derived = derived
        self.start = start
        sharing_chains = ceil_power_of_two(chains)
        self.max_batches = max(method.max_stored_batches // sharing_chains, _MIN_BATCHES_PER_CHAIN)

    def first_state(self) -> SeriesChain:
        return SeriesChain(self.start)

    def notes(self) -> tuple[str, ...]:
        """Warn of a fixed seed, or if all the chains would draw from copies of a generator in the start."""
        if self.chains == 1 or not has_generator(self.start):
            return tuple(arguments.seed_warnings(self.model))
        return (
            "The start holds a random generator, so every chain draws the same numbers from it, and the "
            "interval may be too narrow. Draw from the `rng` argument.",
        )

    def schema(self) -> Schema[SeriesChain]:
        """Return how a chain is stored. Its state may hold objects of the user's own classes."""
        state = user_state.schema([*_classes_visible_to(self.model.function), type(self.start)])
        summaries: dict[str, Schema[Any]] = {"batches": optional(BATCHES), "cycles": optional(CYCLES)}
        return record("series chain", SeriesChain, state=state, names=NAMES, **summaries)

    def pause_points(self, position: int) -> tuple[int, int]:
        """Return the start and the stop of the block that holds this step. A chain pauses only at those.

        Blocks lengthen as the run goes on, but never cross an interim analysis.
        """
        between_analyses = interim.grid_step(position, SERIES_ANALYSES_PER_DOUBLING)
        size = min(max(between_analyses, _MIN_BLOCK), _MAX_BLOCK)
        start = position - position % size
        return start, start + size

    def advance(self, work: ChainSegment[SeriesChain], guard: Guard) -> SegmentResult[SeriesChain]:
        """Make the steps of one chain segment, and return the chain as it then stands or what went wrong."""
        try:
            chain = _with_copied_state(work.state)  # The task may have to run again from the same state.
        except Exception as error:
            problem = f"The state cannot be copied ({error}). Keep plain data in it."
            return SegmentResult(None, set(), input_error=problem)
        kept_blocks = []
        step = work.start
        with self.model.collecting_warnings() as notes:
            while step < work.stop:
                if guards.thread_state.cancelled[0]:
                    raise guards.Cancelled
                count = min(self.pause_points(step)[1], work.stop) - step
                index = step * self.chains + work.chain  # of the block's first observation, in the whole run
                try:
                    values, state = self._call_process(work.seed, index, chain.state, count, guard)
                    names, data = self._read_block(chain.names, values, count, guard)
                except InputError as error:
                    return SegmentResult(None, notes, input_error=str(error))
                except CALL_EXCEPTIONS as error:
                    return SegmentResult(None, notes, failure=guards.record_failure(index, error))
                if not_finite := outputs.fail_non_finite(Rows(names, data), 0, skip=False).failures:
                    first = not_finite[0]
                    message = f"{first.error}. If the values grew without bound, the system is unstable"
                    failure = Failure(index + first.index * self.chains, message)
                    return SegmentResult(None, notes, failure=failure)
                chain = self._summarise_block(chain._replace(state=state, names=names), step, data)
                step += count
                if work.keep:
                    kept_blocks.append(data)
        notes |= self.model.reader.notes
        if self.model.params.mutable:  # The state may hold a part of a parameter that other calls share.
            with suppress(Exception):  # The next segment reports a state that cannot be copied.
                chain = _with_copied_state(chain)
        if not work.keep:
            return SegmentResult(chain, notes)
        columns = dict(zip(chain.names or (), np.hstack(kept_blocks), strict=True))
        return SegmentResult(chain, notes, self.observations(work, columns))

    def _call_process(self, seed: int, index: int, state: object, n: int, guard: Guard) -> Sequence[object]:
        """Return the pair (values, new state) from one call, or raise if the process gives no such pair."""
        returned = self.model.call_once(Streams(seed), index, (state, n), guard.timeout)
        if returned is None:
            raise UnusableOutput("it returned None")
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise InputError(
                f"{self.model.signature.label} must return two things: the next n values, and the new state."
            )
        return returned

    def _read_block(self, known: Names | None, values: object, n: int, guard: Guard) -> tuple[Names, Array]:
        """Return the outputs' names and values, as (outputs, n). Any ``known`` names fix their order."""

        def values_for(other_n: int) -> object:
            """Call the process for another n, which tells the axes of a square array apart."""
            spare_state = _with_copied_state(self.first_state()).state
            return self._call_process(0, 0, spare_state, other_n, guard)[0]

        names, data = self.model.reader.read_block(values, n, values_for)
        if known is None:
            means.check_names(self.derived, names)
            if self.method.regenerations:
                checks.require_known([self.method.regenerations], names, "output given as regenerations:")
        elif names != known:
            return known, np.array(outputs.reorder_outputs(known, names, data))
        return names, data

    def _summarise_block(self, chain: SeriesChain, step: int, data: Array) -> SeriesChain:
        """Return the chain with the block from this step in its summaries, apart from any fixed warm-up."""
        warmup = int(self.method.warmup or 0)
        data = data[:, max(warmup - step, 0) :]
        if not data.shape[1]:
            return chain
        first_row = max(step - warmup, 0)
        batch_size = batches.size_for(first_row + data.shape[1], self.max_batches)
        new_batches = batches.by_size(first_row, data, batch_size)
        if chain.batches:
            new_batches = batches.merge(chain.batches, new_batches, self.max_batches)
        chain = chain._replace(batches=new_batches)
        if not self.method.is_regenerative:
            return chain
        names = chain.names or ()
        cycles = chain.cycles or RegenerativeCycles.empty(names, self.derived)
        is_cycle_start = data[names.index(self.method.regenerations)] != 0
        return chain._replace(cycles=cycles.extended(data, is_cycle_start))


def _with_copied_state(chain: SeriesChain) -> SeriesChain:
    """Return the chain with a copy of its state. Numba's typed containers have to copy themselves."""
    is_numba_container = type(chain.state).__module__.startswith("numba.typed")
    state = chain.state.copy() if is_numba_container else deep_copy(chain.state)
    return chain._replace(state=state)


def _classes_visible_to(function: UserFunction) -> list[type]:
    """Return the classes of the user's modules that a function's file imports, and then those of that file.

    Installed packages are left out. Of two classes with one name, a checkpoint takes the later.
    """
    python_function = getattr(function, "py_func", function)  # A compiled function wraps the Python one.
    global_values = list(getattr(python_function, "__globals__", {}).values())
    candidates: list[object] = []
    for value in global_values:
        namespace = vars(value) if isinstance(value, ModuleType) else {}
        if "__file__" in namespace and "site-packages" not in str(namespace["__file__"]):
            candidates += namespace.values()
    return [candidate for candidate in (*candidates, *global_values) if isinstance(candidate, type)]
