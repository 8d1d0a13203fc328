"""Hold the package to the rules of docs/extending.md that a program can check."""

import ast
import re
from collections import Counter

import pytest
from support import ROOT

SOURCES = {file.relative_to(ROOT): file.read_text() for file in sorted((ROOT / "distsim").rglob("*.py"))}
TREES = {file: ast.parse(source) for file, source in SOURCES.items()}

# A docstring that opens with one of these words continues its name, and cannot be read alone.
CONTINUATIONS = set(
    """After All And As At Before But By Each For From How If In Into It Its Likewise None Not Of On Once Only
    Or Over Per So That Their Then They Those To Under Until What When Where Whether Which While Who Why With
    Without""".split()  # noqa: SIM905
)
ARTICLES = {"A", "An", "The", "One", "This", "These"}  # fine for a class, but a function opens with a verb
VAGUE_NAMES = {"one", "own", "made", "found", "given", "listed"}
MOST_USES_OF_ANY = 700


def fragments(tree):
    """Yield each docstring that does not open as a sentence or a definition, or ends with no full stop."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and (
            text := ast.get_docstring(node)
        ):
            first_word = re.match(r"\w*", text).group()
            wrong = CONTINUATIONS | ARTICLES if isinstance(node, ast.FunctionDef) else CONTINUATIONS
            if first_word in wrong or not text[0].isupper() or not text.split("\n\n")[0].endswith((".", ":")):
                yield text.splitlines()[0]


@pytest.mark.parametrize(
    ("source", "is_fragment"),
    [
        ('class Error: "Of one estimate."', True),
        ('def best(): "And the expected cost of a point."', True),
        ('def best(): "The best design."', True),
        ('def best(): "Return the best design"', True),
        ('def best(): "Return the best design."', False),
        ('class Uncertainty: "The variance and bias of one estimate."', False),
    ],
)
def test_a_fragment_is_recognised(source, is_fragment):
    assert bool(list(fragments(ast.parse(source)))) == is_fragment


def test_no_docstring_opens_as_a_fragment():
    assert not [f"{file}: {text}" for file, tree in TREES.items() for text in fragments(tree)]


def test_every_module_and_what_it_defines_has_a_docstring():
    missing = [
        f"{file}: {getattr(node, 'name', 'the module')}"
        for file, tree in TREES.items()
        for node in (tree, *tree.body)
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and not ast.get_docstring(node)
    ]
    assert not missing


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert not [name for name, count in names.items() if count > 1]


def test_variables_say_what_they_hold():
    vague = [
        f"{file}:{node.lineno}"
        for file, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Name | ast.arg)
        and getattr(node, "id", getattr(node, "arg", "")) in VAGUE_NAMES
    ]
    assert not vague


def test_any_is_rare():
    assert sum(len(re.findall(r"\bAny\b", source)) for source in SOURCES.values()) < MOST_USES_OF_ANY
