import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

from distsim import InputError
from distsim.cli import building
from distsim.inputs import jobs

JOB = 'name = "café"\n[experiment]\nmodel = "mm1.py:mean_wait"\n[run]\nn = 1e3\n'
MODEL = '[experiment]\nmodel = "mm1.py:mean_wait"\n'
NESTED = '[experiment]\nkind = "nested"\nmodel = "ar1.py:time_average"\n'


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    path = tmp_path_factory.mktemp("jobs") / "job.toml"

    def builder(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        job = jobs.read(str(path))
        job.folder = ROOT / "jobs"
        return job, building.build_experiments(job, {})

    return builder


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(build, encoding):
    assert build(JOB.replace("\n", "\r\n"), encoding)[0].run == {"name": "café", "n": 1000}


def test_distributions_and_none(build):
    made = build(NESTED + 'bias_order = "none"\nouter.z = { dist = "gamma", a = 2, scale = 3 }')[1][""]
    assert (made.outer["z"].mean(), made.bias_order) == (6, None)


@pytest.mark.parametrize("table", ["grid = { rho = [0.5] }", "rho = [0.5]"])
def test_both_forms_of_a_sweep(build, table):
    assert build(f"{MODEL}[sweep]\n{table}")[0].sweep == {"grid": {"rho": [0.5]}}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no experiment"),
        ("n = 5\n" + MODEL, "above every table"),
        ("[experimnet]", "Did you mean 'experiment'"),
        (MODEL + "rtol = 0.1", r"under \[run\]"),
        (MODEL + "parms = {}", "Did you mean 'params'"),
        (MODEL + "kind = nested", "line 3"),
        (MODEL + 'kind = "nested"', "needs outer"),
        (MODEL.replace("mean_wait", "mean_wat"), "Did you mean 'mean_wait'"),
        (MODEL.replace("mm1.py", "mm2.py"), "Did you mean 'mm1.py'"),
        (MODEL.replace(":mean_wait", ""), "FILE.py:FUNCTION"),
        (NESTED + 'outer.z = { dist = "normal" }', "Did you mean 'norm'"),
        (NESTED + 'outer.z = { dist = "norm", mean = 1 }', "'loc', 'scale'"),
        (NESTED + 'outer.z = { dist = "norm", scale = -1 }', "not valid"),
        (MODEL + "[study]\nbudgets = [1]", "needs repeats"),
        ("a = " + "[" * 5000, "32 levels"),
        ("a." * 100_000 + "a = 1", "32 levels"),
        ("#" * 2**21, "limit"),
    ],
    ids=lambda text: text[-30:],
)
def test_mistakes(build, text, words):
    with pytest.raises(InputError, match=words):
        build(text)


values = st.sampled_from(
    ["1", "-2.5", "nan", '"a"', "true", "[]", "[1]", "{}", "{ a = 1 }", "[{}]", "1979-05-27"]
)
keys = st.sampled_from(
    ["kind", "model", "params", "outputs", "derived", "quantiles", "controls", "cost", "overrun"]
)
places = st.sampled_from(["experiment", "experiments", "experiments.a", "sweep", "study", "run"])


@given(st.dictionaries(st.tuples(places, keys), values, max_size=3))
def test_any_value_anywhere_is_taken_or_named(build, entries):
    entries = {("experiment", "model"): '"mm1.py:mean_wait"'} | entries
    try:
        assert build("\n".join(f"{place}.{key} = {value}" for (place, key), value in entries.items()))[1]
    except InputError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("5", 5),
        ("1e3", 1000.0),
        (".5", 0.5),
        ("True", True),
        ("[1, 2]", [1, 2]),
        ("fifo", "fifo"),
        ("a=b", "a=b"),
    ],
)
def test_set(text, value):
    assert repr(jobs.parse_assignment(f"x={text}")) == repr(("x", value))


def test_correlated_inputs(tmp_path):
    (tmp_path / "m.py").write_text("def inner(rng, t, a, b): return a * b")
    law = '{ dist = "multivariate_normal", mean = [0, 0], cov = [[1, %s], [%s, 1]] }'

    def built(correlation):
        outer = f'outer = {{ "a, b" = {law % (correlation, correlation)} }}'
        (tmp_path / "j.toml").write_text(f'[experiment]\nkind = "nested"\nmodel = "m.py:inner"\n{outer}')
        return building.build_experiments(jobs.read(str(tmp_path / "j.toml")), {}).popitem()[1]

    assert built(0.6).outer["a", "b"].cov[0, 1] == 0.6
    with pytest.raises(InputError, match="not valid parameters of multivariate_normal"):
        built(2)
