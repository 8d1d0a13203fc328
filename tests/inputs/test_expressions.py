import pytest
from hypothesis import given
from hypothesis import strategies as st

from distsim import InputError
from distsim.inputs.expressions import Formula

arithmetic = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5", "-a"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner)
        | inner.map("({})".format)
        | inner.map("abs({}) / b**2".format)
    ),
    max_leaves=8,
)


@given(arithmetic)
def test_it_agrees_with_python(text):
    formula, values = Formula(text, "it"), {"a": 1.5, "b": -0.25}
    assert formula(*(values[name] for name in formula.names)) == pytest.approx(eval(text, values))


@given(st.text("ab1.+-*/()[]<, _'", max_size=12))
def test_any_text_is_a_formula_or_a_message(text):
    try:
        formula = Formula(text, "it")
    except InputError:
        return
    assert isinstance(float(formula(*[2.0] * len(formula.names))), float)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "a.real",
        "a[b + 1]",
        "a[0][1]",
        "f().x[0]",
        "`a",
        "lambda: 1",
        "open('f')",
        "a ^ 2",
        "-" * 500 + "a",
        "a+" * 5000 + "a",
    ],
)
def test_only_arithmetic_is_taken(text):
    with pytest.raises(InputError):
        Formula(text, "it")


def test_a_huge_power_is_only_infinite():
    assert Formula("9**9**9**9", "it")() == float("inf")


@pytest.mark.slow
@given(st.text(min_size=1, max_size=12).filter(lambda name: "`" not in name))
def test_backticks_quote_any_name(name):
    formula = Formula(f"`{name}`*2 - `{name}`/4", "it")
    assert formula.names == (name,) and formula(4.0) == 7


def test_entries_are_written_as_they_are_named():
    formula = Formula("x[2, 0] + wait[adult] + wait['very old'] + t[-1] + t[0.5] + quoted0 * `a b`", "it")
    assert formula.names == ("x[2,0]", "wait[adult]", "wait[very old]", "t[-1]", "t[0.5]", "quoted0", "a b")
