"""Check a program's parameters against its placeholders, as those of a function are against its signature."""

from collections.abc import Iterable, Mapping

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.models.params import Signature
from distsim.models.programs.placeholders import SEED
from distsim.models.programs.program import Program, encode_request

# What an experiment supplies besides the seed, by its name in a command.
_MEANINGS = {
    "t": "the effort of an inner run",
    "k": "the number of the term",
    "level": "the level",
    "theta": "the point at which to simulate",
    "state": "the state to go on from",
    "n": "the number of steps to make",
}


class ProgramSignature(Signature):
    """The names that a program takes. ``leading`` has those that the experiment supplies, from "rng" on."""

    def __init__(self, program: Program, leading: tuple[str, ...]) -> None:
        self._program = program
        self.label = program.name
        if "size" in leading:
            raise InputError(
                f"vectorized=True is for a Python function that draws from `rng`, but {self.label} takes a "
                "seed and makes one replication in a call. Leave vectorized out. If the program is slow to "
                "start, give persistent=True."
            )
        if leading and leading[0] != "rng":
            raise InputError(
                f"This experiment needs a Python function of an array, and cannot call {self.label}. Use "
                "Replications, or Nested with a placeholder for the variable."
            )
        self.supplied = [SEED, *leading[1:]]
        self.leading = ", ".join(self.supplied)
        self.used_names = list(dict.fromkeys(placeholder.name for placeholder in program.placeholders))
        self.names = [name for name in self.used_names if name not in self.supplied]
        self.defaults = {}
        self.takes_kwargs = program.is_persistent
        self.seeded = self.is_program = True

    def check(self, params: Mapping[str, object], varying: Iterable[str] = ()) -> None:
        """Raise ``InputError`` unless each placeholder has a value, and each value is used."""
        names = [*params, *varying]
        for name in names:
            if name in self.supplied:
                raise InputError(
                    f"distsim supplies {name!r} to each call of {self.label}, so it cannot be a parameter or "
                    "an input too. Leave it out, or give yours another name."
                )
        if self._program.is_persistent:
            encode_request(params)
            return
        needed = names if self.may_ignore_supplied else [*self.supplied[1:], *names]
        unused = [name for name in needed if name not in self.used_names]
        if without_value := [name for name in self.names if name not in names]:
            name = without_value[0]
            raise InputError(
                f"{self.label} has a placeholder for {name!r}, but no parameter or input gives it a "
                f"value. {checks.did_you_mean(name, [*unused, SEED])}Add it to params. Or, if the program "
                f"should get the braces themselves, write {{{{{name}}}}} in an argument."
            )
        if unused:
            name = unused[0]
            where = f"Write {{{name}}} in the command, or {{{{ {name} }}}} in a template"
            if name in self.supplied:
                other_way = " If its runs have a fixed length, give t=1." if name == "t" else ""
                raise InputError(
                    f"This experiment must give {self.label} {_MEANINGS[name]}. {where}.{other_way}"
                )
            raise InputError(
                f"The parameter or input {name!r} is used nowhere, so it would have no effect on "
                f"{self.label}. {where}, or leave it out."
            )
        for placeholder in self._program.placeholders:
            if placeholder.name in params:
                placeholder.text_for(params[placeholder.name])
