"""Call an outside program as a model. Each call makes one replication, from an integer seed."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from time import perf_counter

import numpy as np

from distsim._types import UserFunction
from distsim.errors import InputError
from distsim.models import guard, outputs
from distsim.models.calls import SLOW_CALL_SECONDS, Calls
from distsim.models.function_model import FunctionModel
from distsim.models.guard import Guard
from distsim.models.model import CALL_EXCEPTIONS
from distsim.models.outputs import Names, Rows, UnusableOutput
from distsim.models.params import Signature
from distsim.models.programs.placeholders import SEED
from distsim.models.programs.program import Program
from distsim.models.programs.signature import ProgramSignature
from distsim.sampling.streams import Streams
from distsim.stats import Array

_MAX_UNREAD_NAMES = 20  # it bounds the memory and the warnings, if a log has new names in every call
_STATE = "state"  # the output by which a process of SteadyState hands on its state


class CommandModel(FunctionModel):
    """A program, bound to its parameters. It takes the same arguments as ``FunctionModel`` does."""

    function: Program
    signature: ProgramSignature

    def _read_signature(self, leading: tuple[str, ...]) -> Signature:
        return ProgramSignature(self.function, leading)

    def _seeds(self, streams: Streams, indices: Array) -> Iterator[int]:
        yield from streams.program_seeds(indices).tolist()

    def make_calls(self, calls: Calls, limits: Guard) -> Rows:
        """Make the calls one by one, so that a call's folder is still there if its outputs prove unusable."""
        self._note_missing_seed(has_inputs=bool(calls.named))
        batches: list[Rows] = []
        for i, (seed, leading, named_values) in enumerate(self._call_arguments(calls)):
            if i and calls.deadline and perf_counter() > calls.deadline + i * SLOW_CALL_SECONDS:
                break
            keywords = {**self.values, **dict(zip(calls.named, named_values, strict=True))}
            call_values = self._call_values(seed, leading, keywords)
            batches.append(self._make_call(call_values, calls.start + i, calls.ignored, limits))
            if not batches[-1].data.shape[1]:
                break
        # An output that is undefined in one call may prove to be a curve in another.
        all_names = (batch.names for batch in batches if batch.names and self.undefined.names)
        rows = outputs.join_batches(((batch, 1) for batch in batches), max(all_names, key=len, default=None))
        rows.notes |= self._notes | self.reader.notes
        rows.axes = self.reader.axes
        return rows

    def _call_values(
        self, seed: object, leading: Sequence[object], keywords: Mapping[str, object]
    ) -> dict[str, object]:
        """Return the value of each placeholder, by name."""
        return dict(zip(self.signature.supplied, (seed, *leading), strict=True)) | dict(keywords)

    def _make_call(self, call_values: dict[str, object], index: int, ignored: Names, limits: Guard) -> Rows:
        """Return the row of one call. It has no data if the call ends its batch."""
        try:
            if index in limits.crashing_indices:
                raise UnusableOutput(limits.crashing_indices[index])
            with self.function.call(call_values, limits.timeout, self.outputs or ()) as result:
                self._note_unread_values(result.unread)
                value = result.value
                if isinstance(value, dict):  # a program need not print an output that is ignored
                    value = dict.fromkeys(ignored) | value
                names, numbers = self.reader.read_call(value, ignored)
                rows = Rows(names, numbers[:, None].copy(), notes=result.notes)
                if failures := outputs.fail_non_finite(rows, index, False, self.undefined).failures:
                    raise UnusableOutput(failures[0].error)
        except InputError as error:
            return Rows(None, np.empty((0, 0)), input_error=guard.with_notes(error))
        except CALL_EXCEPTIONS as error:
            return Rows(None, np.empty((0, int(limits.skip))), [guard.record_failure(index, error)])
        return self._add_cpu_output(rows, [0], [result.seconds])

    def _guarded_function(self, timeout: float | None) -> UserFunction:
        """Return the function that chains call. The program applies the timeout itself."""
        self._note_missing_seed(has_inputs=False)

        def call(seed: int, /, *leading: object, **keywords: object) -> object:
            has_state = _STATE in self.signature.supplied
            wanted = (*self.outputs, _STATE) if has_state and self.outputs else self.outputs or ()
            with self.function.call(self._call_values(seed, leading, keywords), timeout, wanted) as result:
                self._notes |= result.notes
                self._note_unread_values(result.unread)
                return self._values_and_state(result.value) if has_state else result.value

        return call

    def _values_and_state(self, value: object) -> object:
        """Return a process's outputs as the pair that ``SteadyState`` expects, unless ``parse`` has."""
        if self.function.parse and isinstance(value, tuple):
            return value
        if not isinstance(value, dict) or _STATE not in value:
            raise InputError(
                f"{self.signature.label} must print the next n values of each output, and its new state "
                f'under the name "{_STATE}", as in {{"wait": [0.3, 1.2], "{_STATE}": 1.2}}.'
            )
        return {name: item for name, item in value.items() if name != _STATE}, value[_STATE]

    @cached_property
    def _first_unread(self) -> dict[str, str]:
        """Return the text that each unread value had when this process first saw it, by name."""
        return {}

    def _note_unread_values(self, unread: Mapping[str, str]) -> None:
        """Warn of a named value that was not read, if it varies between calls as no banner's does."""
        for name, text in unread.items():
            is_followed = name in self._first_unread or len(self._first_unread) < _MAX_UNREAD_NAMES
            if is_followed and self._first_unread.setdefault(name, text) != text:
                self._notes.add(
                    f"The program prints a value for {name!r} that was not read, because it has more than "
                    "a number or stands outside the JSON object. Print it as the other outputs are, or "
                    "name those with outputs=[...]."
                )

    def _note_missing_seed(self, has_inputs: bool) -> None:
        """Warn if the program gets no seed, unless the experiment is a study of its inputs alone."""
        signature = self.signature
        may_be_deterministic = has_inputs and signature.supplied == [SEED]
        if not (SEED in signature.used_names or self.function.is_persistent or may_be_deterministic):
            self._notes.add(
                f"{signature.label} is not given the seed. If it draws random numbers, either every call "
                "draws the same ones, or the run cannot be repeated. Write {seed} in the command, or "
                "{{ seed }} in a template."
            )
