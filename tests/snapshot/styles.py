"""Models in the many ways that people keep their settings. Each gives 1 as written, and 2 after `change`.

The tests import this file, and also run it as a script, so it is in turn imported and built again.
"""

import abc
import collections
import contextlib
import dataclasses
import decimal
import enum
import functools
import os
import sys
import typing
import xml.dom.minidom
from os import environ
from pathlib import Path

import numpy as np
from scipy import stats

RATE = int(os.environ.get("NOT_SET", 1))
FILE = Path(__file__).with_name("one.txt")
TEXT_PATH = os.path.join(os.path.dirname(__file__), "one.txt")
BIG = np.ones(300_000)
TABLE = ALIAS = {"beds": 1}
BY_NAME = 1
T = typing.TypeVar("T")


class Config:
    beds = 1

    class Staff:
        nurses = 1

    @classmethod
    def total(cls):
        return cls.beds

    def policy(self):
        return 1

    @property
    def rate(self):
        return RATE

    @functools.cached_property
    def cached(self):
        return RATE


class Child(Config):
    def policy(self):
        return super().policy()


@dataclasses.dataclass(frozen=True, slots=True)
class Key:
    name: str
    weight: int = dataclasses.field(default_factory=lambda: RATE)


class Ward(enum.Enum):
    ACUTE = ("acute", 1)
    REHAB = ("rehab", 7)

    def __init__(self, label, beds):
        self.beds = beds


class Arm(enum.StrEnum):
    USUAL = "1"
    NEW = "2"


class Level(enum.IntFlag):
    LOW = 1
    HIGH = 2


class Point(typing.NamedTuple):
    x: int = 1

    def size(self):
        return self.x * RATE


class Row(typing.TypedDict):
    x: int


class Rule(abc.ABC, typing.Generic[T]):
    known: typing.ClassVar[dict] = {}

    def __init_subclass__(cls, name="", **options):
        super().__init_subclass__(**options)
        Rule.known[name] = cls

    @abc.abstractmethod
    def apply(self): ...


class First(Rule[int], name="first"):
    def apply(self):
        return RATE


class Slotted:
    __slots__ = ("__hidden", "x")

    def __init__(self, x):
        self.x = self.__hidden = x

    def get(self):
        return self.__hidden


KEYS = {Key("a", 1): 1}
SLOTTED = Slotted(1)
COUNTS = collections.defaultdict(lambda: RATE)
LEVEL = Level.LOW
ARM = Arm.USUAL
NORMAL = stats.Normal(mu=1, sigma=1)


def triage():
    return 1


def with_default(x=1, *, y=1):
    return x * y


def tagged():
    return tagged.rate


tagged.rate = 1


def counter():
    count = 1

    def put(value):
        nonlocal count
        count = value

    return (lambda: count), put


get_count, put_count = counter()


def logged(function):
    @functools.wraps(function)
    def wrapper(*args):
        return function(*args)

    return wrapper


@logged
def decorated():
    return RATE


@functools.lru_cache(maxsize=8)
def memoised(k):
    return RATE


@functools.singledispatch
def size(thing):
    return 0


@size.register
def _(thing: int):
    return RATE


@contextlib.contextmanager
def opened():
    yield RATE


def in_a_class_body():
    class Local:
        rate = RATE

    return Local.rate


def scratch():
    BIG[1] = 5
    return BIG[0]


def f_string():
    return int(f"{TABLE['beds']:>{1 + 1}}{''}")


STYLES = {
    "constant": lambda: RATE,
    "path": lambda: int(FILE.read_text()),
    "text path": lambda: int(Path(TEXT_PATH).read_text()),
    "large array": scratch,
    "alias": lambda: ALIAS["beds"] * (ALIAS is TABLE),
    "computed name": lambda: globals()["BY_" + "name".upper()],
    "own module": lambda: getattr(sys.modules[__name__], "by_name".upper()),
    "class method": lambda: Child.total(),
    "nested class": lambda: Config.Staff.nurses,
    "replaced method": lambda: Child().policy(),
    "property": lambda: Config().rate,
    "cached property": lambda: Config().cached,
    "dataclass": lambda: Key("b").weight,
    "hashed key": lambda: KEYS[Key("a", 1)],
    "enum member": lambda: Ward(("acute", 1)).beds,
    "flag": lambda: int(LEVEL & (Level.LOW | Level.HIGH)),
    "text enum": lambda: int(ARM),
    "distribution": lambda: NORMAL.mean(),
    "named tuple": lambda: Point().size(),
    "typed dict": lambda: Row(x=RATE)["x"],
    "register": lambda: Rule.known["first"]().apply(),
    "slots": lambda: SLOTTED.get(),
    "default factory": lambda: COUNTS.default_factory(),
    "replaced function": lambda: triage(),
    "default argument": lambda: with_default(),
    "function attribute": tagged,
    "closure": get_count,
    "decorator": decorated,
    "lru_cache": lambda: memoised(1),
    "singledispatch": lambda: size(3),
    "context manager": lambda: opened().__enter__(),
    "class body": in_a_class_body,
    "comprehension": lambda: sum(RATE for _ in [0]),
    "f-string": f_string,
    "submodule": lambda: RATE * bool(xml.dom.minidom.Node),
    "environment": lambda: RATE * (environ is os.environ),
    "decimal context": lambda: decimal.getcontext().prec - 27,
    "error state": lambda: 1 + (np.geterr()["under"] == "warn"),
}


def model(rng):
    return {name: float(style()) for name, style in STYLES.items()} | {"noise": rng.random()}


def change():
    def replacement(*self):
        return 2

    globals().update(RATE=2, BY_NAME=2, SLOTTED=Slotted(2), LEVEL=Level.HIGH, triage=replacement)
    globals().update(FILE=FILE.with_name("two.txt"), TEXT_PATH=TEXT_PATH.replace("one.txt", "two.txt"))
    globals().update(ARM=Arm.NEW, NORMAL=stats.Normal(mu=2, sigma=1))
    BIG[0] = TABLE["beds"] = KEYS[Key("a", 1)] = tagged.rate = Ward.ACUTE.beds = 2
    Config.beds = Config.Staff.nurses = 2
    Config.policy = replacement
    with_default.__defaults__ = (2,)
    put_count(2)
    memoised.cache_clear()
    decimal.getcontext().prec = 29
    np.seterr(under="warn")


def check(**where):
    """The executor's name, the styles that did not give 2, and any warning but that they did not vary."""
    import distsim

    change()
    found = distsim.run(model, n=4, seed=1, targets="noise", **where)
    wrong = [name for name in STYLES if found[name].value != 2]
    return found._row["executor"], wrong, found.warnings
