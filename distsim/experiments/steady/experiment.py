"""The ``SteadyState`` experiment: chains advanced in segments that the step count alone fixes."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from math import floor
from typing import Any, NamedTuple

import numpy as np

from distsim.engine.chains import Arrival, Chained, Leg
from distsim.engine.indexed import numbered
from distsim.engine.process import Context, Kernel, Task
from distsim.engine.stopping import Reading
from distsim.errors import Failure, InputError
from distsim.experiments import means
from distsim.experiments.base import Experiment
from distsim.experiments.steady import cycles, inference
from distsim.experiments.steady.cycles import Cycles
from distsim.experiments.steady.method import INCREMENTS, MOST_BATCHES, Method, method
from distsim.inputs import checks
from distsim.inputs.expressions import Formula
from distsim.models import guard as guards
from distsim.models import outputs
from distsim.models.guard import Guard
from distsim.models.model import FAULTS, Model, bind
from distsim.models.outputs import Names, Rows, Unusable
from distsim.models.params import deep_copy, has_generator
from distsim.models.streams import Streams
from distsim.stats import Array, batches
from distsim.stats.batches import Batches
from distsim.stats.moments import Moments

_SHORTEST_SEGMENT, _LONGEST_SEGMENT = 64, 65_536
_LOOKS_PER_OCTAVE = 8


@dataclass(frozen=True)
class SteadyState(Experiment):
    """Long-run averages. ``process(rng, state, n, **params)`` returns ``(the next n values, state)``.

    start: the first state of every chain.
    chains: independent copies, which run side by side. ``n`` and ``budget`` count all of them.
    warmup: observations to drop from the start of each chain, or ``"auto"``.
    method: ``"auto"``, ``"batch_means"``, ``"overlapping"``, ``"spectral"``, ``"autoregressive"``,
        ``"standardized"``, ``"regenerative"``, or ``"s1"`` to ``"s5"`` (Glynn and Iglehart 1988).
    regenerations: the output that is true where a cycle starts.
    p: the exponent of the window of s1 to s5. batches: a fixed number of batches.
    """

    process: Callable[..., Any]
    start: Any
    _: KW_ONLY
    outputs: Sequence[str] | None = None
    derived: Mapping[str, str | Callable[..., float]] | None = None
    chains: int = 1
    warmup: float | str = "auto"
    method: str = "auto"
    regenerations: str | None = None
    p: float | None = None
    batches: int | None = None

    _kind = "steady_state"

    def _method(self) -> Method:
        return method(self.method, self.warmup, self.regenerations, self.p, self.batches)

    def _check(self) -> None:
        self._method()
        means.formulas(self.derived)

    def _kernel(self) -> Kernel:
        model = bind(self.process, self._params, ("rng", "state", "n"), self.outputs)
        model.signature.check(self._params)
        return _Kernel(model, self._method(), means.formulas(self.derived), self.chains, self.start)

    def _process(self, kernel: Any, context: Context) -> Chained:
        process = _Process(kernel, context, [_Chain(self.start)] * self.chains)
        if self.chains > 1 and has_generator(self.start):
            process.notes.add(
                "The start holds a random generator, so every chain draws the same numbers from it, and the "
                "interval may be too narrow. Draw from the `rng` argument."
            )
        return process


class _Chain(NamedTuple):
    state: Any
    names: Names | None = None
    batches: Batches | None = None
    cycles: Cycles | None = None


def segment(position: int) -> tuple[int, int]:
    """The call of the process that makes this step. Segments lengthen, but never cross a look."""
    size = min(
        max(1 << max(position.bit_length() - _LOOKS_PER_OCTAVE.bit_length(), 0), _SHORTEST_SEGMENT),
        _LONGEST_SEGMENT,
    )
    return position - position % size, position - position % size + size


class _Kernel(Kernel):
    def __init__(
        self, model: Model, method: Method, derived: Mapping[str, Formula], chains: int, start: Any
    ) -> None:
        self.model, self.method, self.derived, self.chains = model, method, derived, chains
        self.start = start  # so that the snapshot has the classes of the state
        self.compiled, self.threads = model.compiled, model.threads
        self.most = max(
            (2**20 if method.name in INCREMENTS else MOST_BATCHES) >> (chains - 1).bit_length(), 1024
        )

    def __call__(self, work: Leg, guard: Guard) -> Arrival:
        chain: _Chain = work.state
        try:
            chain = chain._replace(state=_copied(chain.state))  # the task may have to run again
        except Exception as error:
            return Arrival(
                None, set(), problem=f"The state cannot be copied ({error}). Keep plain data in it."
            )
        kept, at = [], work.start
        with self.model.watching() as notes:
            while at < work.stop:
                if guards.place.cancelled[0]:
                    raise guards.Cancelled
                count, first = min(segment(at)[1], work.stop) - at, at * self.chains + work.chain
                try:
                    returned = self.model.once(Streams(work.seed), first, (chain.state, count), guard.timeout)
                    chain, data = self._unpacked(chain, returned, count)
                except InputError as error:
                    return Arrival(None, notes, problem=str(error))
                except FAULTS as error:
                    return Arrival(None, notes, failure=guards.failure(first, error))
                if failures := outputs.screen(Rows(chain.names, data), 0, skip=False).failures:
                    why = f"{failures[0].error}. If the values grew without bound, the system is unstable"
                    return Arrival(None, notes, failure=Failure(first + failures[0].index * self.chains, why))
                chain = self._added(chain, at, data)
                kept += [data] * work.keep
                at += count
        if self.model.params.mutable:
            with suppress(Exception):  # the next leg says so
                chain = chain._replace(state=_copied(chain.state))  # it may hold a part of a shared parameter
        if not work.keep:
            return Arrival(chain, notes)
        steps = np.arange(work.start, work.stop)
        columns = {"chain": np.full(len(steps), work.chain), "step": steps}
        columns |= {
            f"{name}_" if name in columns else name: row
            for name, row in zip(chain.names or (), np.hstack(kept), strict=True)
        }
        return Arrival(chain, notes, numbered(steps * self.chains + work.chain, columns))

    def _unpacked(self, chain: _Chain, returned: Any, count: int) -> tuple[_Chain, Array]:
        if returned is None:
            raise Unusable("it returned None")
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise InputError(
                f"{self.model.signature.label} must return two things: the next n values, and the new state."
            )
        values = returned[0]
        if isinstance(values, list) and len(values) == count and isinstance(values[0], dict | tuple | list):
            each = [outputs.split(item, self.model.outputs) for item in values]  # one record an observation
            values = dict(
                zip(
                    each[0][0],
                    zip(*(outputs.in_order(each[0][0], *item) for item in each), strict=True),
                    strict=True,
                )
            )
        names, values = outputs.split(values, self.model.outputs, 1, count)
        if chain.names is None:
            means.check_names(self.derived, names)
            checks.known(
                [marker] if (marker := self.method.regenerations) else [],
                names,
                "output given as regenerations:",
            )
        elif names != chain.names:
            names, values = chain.names, outputs.in_order(chain.names, names, values)
        return chain._replace(state=returned[1], names=names), outputs.arrays(names, values, count)

    def _added(self, chain: _Chain, at: int, data: Array) -> _Chain:
        assert chain.names is not None
        skipped = int(self.method.warmup or 0)
        data, at = data[:, max(skipped - at, 0) :], max(at - skipped, 0)
        if not data.shape[1]:
            return chain
        new = batches.by_size(at, data, batches.size_for(at + data.shape[1], self.most))
        chain = chain._replace(batches=batches.merge(chain.batches, new, self.most) if chain.batches else new)
        if self.method.name != "regenerative":
            return chain
        names = chain.names or ()
        so_far = chain.cycles or cycles.start(
            len(names), [means.columns(f, names) for f in self.derived.values()]
        )
        return chain._replace(
            cycles=cycles.extended(so_far, data, data[names.index(self.method.regenerations)] != 0)
        )


def _copied(state: Any) -> Any:
    return state.copy() if type(state).__module__.startswith("numba.typed") else deep_copy(state)


class _Process(Chained):
    unit = "observations"
    min_n = 4096
    looks_per_octave = _LOOKS_PER_OCTAVE
    kernel: _Kernel

    def classes(self) -> Iterable[type]:
        """The user's own classes may be in the state."""
        function = getattr(self.kernel.model.function, "py_func", self.kernel.model.function)
        near = [*getattr(function, "__globals__", {}).values(), type(self.states[0].state)]
        near += [
            v
            for m in near
            if isinstance(m, type(sys))
            and "site-packages" not in str(vars(m).get("__file__", "site-packages"))
            for v in vars(m).values()
        ]
        return (
            *(kind for kind in near if isinstance(kind, type)),
            *super().classes(),
            _Chain,
            Batches,
            Cycles,
            Moments,
        )

    def afforded(self, budget: float) -> int:
        return floor(budget * (1 + 1e-12))

    def boundary(self, position: int) -> tuple[int, int]:
        return segment(position)

    def age(self, reading: Reading) -> float:
        return reading.n / 64

    def absorb(self, task: Task, result: Arrival) -> None:
        if result.state is not None and not self.position:
            inference.default_targets(result.state.names, self.kernel.derived, self.kernel.method, self.rule)
        super().absorb(task, result)

    def read(self, final: bool = False) -> Reading:
        (position, states), kernel = self.reached, self.kernel
        count, warmup = position * self.chains, int(kernel.method.warmup or 0)
        if position <= warmup:
            short = [f"The run ended inside its warm-up of {warmup:,}, so there is no estimate. Run longer."]
            return Reading(n=count, cost=count, warnings=short * (final and position > 0))
        for state in states:
            if state.names != states[0].names:
                raise outputs.changed(states[0].names, state.names)
        series = inference.Series(
            states[0].names,
            [s.batches for s in states],
            count - warmup * self.chains,
            [s.cycles for s in states],
        )
        found = inference.Inference(series, kernel.method, kernel.derived, self.rule)
        reading = found.reading(final)
        reading.n, reading.cost = count, count
        if self.context.paired:
            reading.pairing = found.pairing()
        return reading
