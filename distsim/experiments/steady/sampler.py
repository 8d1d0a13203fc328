"""A leg of a steady-state run: the process is called in segments that the step count alone fixes."""

from collections.abc import Mapping
from contextlib import suppress
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from distsim.engine import looks
from distsim.engine.chains import user_state
from distsim.engine.chains.sampler import Arrival, ChainSampler, Leg
from distsim.engine.common_schemas import BATCHES, NAMES
from distsim.engine.schema import Schema, optional, record
from distsim.errors import Failure, InputError
from distsim.experiments.shared import means
from distsim.experiments.steady import cycles
from distsim.experiments.steady.cycles import CYCLES, Cycles
from distsim.experiments.steady.method import Method
from distsim.inputs import checks
from distsim.inputs.expressions import Formula
from distsim.models import guard as guards
from distsim.models import outputs
from distsim.models.function_model import FunctionModel
from distsim.models.guard import Guard
from distsim.models.model import FAULTS
from distsim.models.outputs import Names, Rows, Unusable
from distsim.models.params import deep_copy, has_generator
from distsim.sampling.streams import Streams
from distsim.stats import Array, batches
from distsim.stats.batches import Batches

LOOKS_PER_OCTAVE = 8  # half the usual, since a look at a series costs more
_SHORTEST_SEGMENT, _LONGEST_SEGMENT = 64, 65_536
_FEWEST_BATCHES = 1024  # that each chain may hold, however many chains share the rest


class Chain(NamedTuple):
    state: Any  # the user's
    names: Names | None = None
    batches: Batches | None = None
    cycles: Cycles | None = None


class SeriesSampler(ChainSampler[Chain]):
    def __init__(
        self, model: FunctionModel, chains: int, method: Method, derived: Mapping[str, Formula], start: Any
    ) -> None:
        super().__init__(model, chains)
        self.method, self.derived, self.start = method, derived, start
        self.most_batches = max(method.most_batches >> (chains - 1).bit_length(), _FEWEST_BATCHES)

    def first_state(self) -> Chain:
        return Chain(self.start)

    def notes(self) -> tuple[str, ...]:
        if self.chains == 1 or not has_generator(self.start):
            return ()
        return (
            "The start holds a random generator, so every chain draws the same numbers from it, and the "
            "interval may be too narrow. Draw from the `rng` argument.",
        )

    def schema(self) -> Schema[Chain]:
        state = user_state.schema([*_classes_beside(self.model.function), type(self.start)])
        return record(
            "series chain",
            Chain,
            state=state,
            names=NAMES,
            batches=optional(BATCHES),
            cycles=optional(CYCLES),
        )

    def boundary(self, position: int) -> tuple[int, int]:
        """The segment that makes this step. Segments lengthen, but never cross a look."""
        size = min(max(looks.between_looks(position, LOOKS_PER_OCTAVE), _SHORTEST_SEGMENT), _LONGEST_SEGMENT)
        return position - position % size, position - position % size + size

    def __call__(self, work: Leg[Chain], guard: Guard) -> Arrival[Chain]:
        try:
            chain = _with_own_state(work.state)  # the task may have to run again
        except Exception as error:
            return Arrival(
                None, set(), problem=f"The state cannot be copied ({error}). Keep plain data in it."
            )
        kept, at = [], work.start
        with self.model.watching() as notes:
            while at < work.stop:
                if guards.place.cancelled[0]:
                    raise guards.Cancelled
                count, first = min(self.boundary(at)[1], work.stop) - at, at * self.chains + work.chain
                try:
                    returned = self.model.once(Streams(work.seed), first, (chain.state, count), guard.timeout)
                    chain, data = self._unpacked(chain, returned, count, guard)
                except InputError as error:
                    return Arrival(None, notes, problem=str(error))
                except FAULTS as error:
                    return Arrival(None, notes, failure=guards.failure(first, error))
                if failures := outputs.screen(Rows(chain.names, data), 0, skip=False).failures:
                    why = f"{failures[0].error}. If the values grew without bound, the system is unstable"
                    return Arrival(None, notes, failure=Failure(first + failures[0].index * self.chains, why))
                chain, at = self._added(chain, at, data), at + count
                if work.keep:
                    kept.append(data)
        notes |= self.model.reader.notes
        if self.model.params.mutable:
            with suppress(Exception):  # the next leg says so
                chain = _with_own_state(chain)  # it may hold a part of a shared parameter
        if not work.keep:
            return Arrival(chain, notes)
        values = dict(zip(chain.names or (), np.hstack(kept), strict=True))
        return Arrival(chain, notes, self.observations(work, values))

    def _values_and_state(self, returned: Any) -> tuple[Any, Any]:
        if returned is None:
            raise Unusable("it returned None")
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise InputError(
                f"{self.model.signature.label} must return two things: the next n values, and the new state."
            )
        return returned[0], returned[1]

    def _unpacked(self, chain: Chain, returned: Any, count: int, guard: Guard) -> tuple[Chain, Array]:
        values, state = self._values_and_state(returned)

        def resized(other: int) -> Any:
            spare = _with_own_state(self.first_state()).state
            return self._values_and_state(self.model.once(Streams(0), 0, (spare, other), guard.timeout))[0]

        names, data = self.model.reader.block(values, count, resized)
        if chain.names is None:
            self._check_names(names)
        elif names != chain.names:
            names, data = chain.names, np.array(outputs.in_order(chain.names, names, data))
        return chain._replace(state=state, names=names), data

    def _check_names(self, names: Names) -> None:
        means.check_names(self.derived, names)
        if self.method.regenerations:
            checks.known([self.method.regenerations], names, "output given as regenerations:")

    def _added(self, chain: Chain, at: int, data: Array) -> Chain:
        """With the segment from step ``at`` in its summaries, but for any of it that is warm-up."""
        warmup, names, most = int(self.method.warmup or 0), chain.names or (), self.most_batches
        data, at = data[:, max(warmup - at, 0) :], max(at - warmup, 0)
        if not data.shape[1]:
            return chain
        new = batches.by_size(at, data, batches.size_for(at + data.shape[1], most))
        chain = chain._replace(batches=batches.merge(chain.batches, new, most) if chain.batches else new)
        if self.method.name != "regenerative":
            return chain
        used_together = [means.columns(formula, names) for formula in self.derived.values()]
        so_far = chain.cycles or cycles.start(len(names), used_together)
        starts = data[names.index(self.method.regenerations)] != 0
        return chain._replace(cycles=cycles.extended(so_far, data, starts))


def _with_own_state(chain: Chain) -> Chain:
    is_numbas = type(chain.state).__module__.startswith("numba.typed")
    return chain._replace(state=chain.state.copy() if is_numbas else deep_copy(chain.state))


def _classes_beside(function: Any) -> list[type]:
    """Those of the modules that its file imports, but for installed packages; and then its file's own."""
    near = list(getattr(getattr(function, "py_func", function), "__globals__", {}).values())
    modules = [vars(value) for value in near if isinstance(value, ModuleType)]
    own = [names for names in modules if "site-packages" not in str(names.get("__file__", "site-packages"))]
    return [kind for kind in (*(v for names in own for v in names.values()), *near) if isinstance(kind, type)]
