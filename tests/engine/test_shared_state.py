"""A model's settings stay within their scenario, and its caches, counters and logs are left alone."""

import textwrap
from types import ModuleType

import numpy as np
import pytest
from support import ON_PROCESSES, bits, warned

import distsim
from distsim.snapshot import bytecode, modules

PREAMBLE = """
import collections, dataclasses, functools, itertools, os, random, threading, types
import numpy as np

class g:
    beds = 2
    table = key = None
    is_ready = False
    calls = 0

    @classmethod
    def configure(cls, **values):
        for name, value in values.items():
            setattr(cls, name, value)

@dataclasses.dataclass
class Config:
    beds: int = 2

def apply(target, values):
    for name, value in values.items():
        target[name] = value

BEDS, CONFIG, SETTINGS, ROTA = 2, Config(), {"beds": 2, "ward": {"beds": 2}}, [2, 2]
EMPTY, LOG, FILLS, SPACE = {}, [], [], types.SimpleNamespace(beds=2)
GRID, CLOSED, DONE = np.full((2, 2), 2.0), set(), threading.Event()

def draw(source):
    return source.random()

def config():
    return CONFIG

def fill(size=3):
    FILLS.append(size)
    return np.ones(size)
"""


def load(body, helpers="", parameters="rng, **given"):
    """Return a fresh module whose model has this body."""
    module = ModuleType("ward")
    source = f"{PREAMBLE}\n{helpers}\ndef model({parameters}):\n{textwrap.indent(body, '    ')}"
    exec(source, vars(module))
    return module


def leaky(setting, reading):
    return load(f"beds = given.get('beds')\n{setting}\nreturn {reading} + 0 * rng.random()")


LEAKS = {
    "setattr": ("for name in given: setattr(g, name, given[name])", "g.beds"),
    "checked setattr": ("for k in given:\n    if hasattr(g, k): setattr(g, k, given[k])", "g.beds"),
    "class method": ("g.configure(**given)", "g.beds"),
    "if": ("if beds is not None: g.beds = beds", "g.beds"),
    "if in": ("if 'beds' in given: g.beds = given['beds']", "g.beds"),
    "constant": ("if beds == 5: g.beds = 5\nelif beds: g.beds = 7", "g.beds"),
    "get": ("g.beds = given.get('beds', g.beds)", "g.beds"),
    "or": ("g.beds = beds or g.beds", "g.beds"),
    "conditional": ("g.beds = g.beds if beds is None else beds", "g.beds"),
    "new attribute": ("if beds: g.extra = beds", "getattr(g, 'extra', 2)"),
    "object": ("if beds: g.table = Config(beds)", "(g.table or Config()).beds"),
    "beside a cache": ("if beds: g.beds = beds\nif g.table is None: g.table = fill()", "g.beds * g.table[0]"),
    "global": ("global BEDS\nif beds: BEDS = beds", "BEDS"),
    "globals": ("globals().update({k.upper(): v for k, v in given.items()})", "BEDS"),
    "update": ("SETTINGS.update(given)", "SETTINGS['beds']"),
    "checked key": ("for k in given:\n    if k in SETTINGS: SETTINGS[k] = given[k]", "SETTINGS['beds']"),
    "inner dict": ("if beds: SETTINGS['ward']['beds'] = beds", "SETTINGS['ward']['beds']"),
    "new key": ("EMPTY.update(given)", "Config(**EMPTY).beds"),
    "helper": ("apply(SETTINGS, given)", "SETTINGS['beds']"),
    "alias": ("config = CONFIG\nif beds: config.beds = beds", "config.beds"),
    "vars": ("vars(CONFIG).update(given)", "CONFIG.beds"),
    "__dict__": ("SPACE.__dict__.update(given)", "SPACE.beds"),
    "needless store skipped": ("if beds and g.beds != beds: g.beds = beds", "g.beds"),
    "try": ("try: g.beds = given['beds']\nexcept KeyError: pass", "g.beds"),
    "beside a seed": ("apply(SETTINGS, {**given, 'ward': draw(rng)})", "dict(SETTINGS)['beds']"),
    "walrus": ("if (n := given.get('beds')) is not None: g.beds = n", "g.beds"),
    "after a check": ("if g.beds < 1: raise ValueError(g.beds)\nif beds: g.beds = beds", "g.beds"),
    "missing value": ("if not np.isnan(beds or np.nan): g.beds = beds", "g.beds"),
    "slice": ("if beds: ROTA[:] = [beds for _ in range(2)]", "ROTA[0]"),
    "array": ("if beds: GRID[0] = beds", "GRID[0, 1]"),
    "set": ("if beds: CLOSED.add(beds)", "max(CLOSED, default=2)"),
    "environment": ("if beds: os.environ['WARD_BEDS'] = str(beds)", "int(os.getenv('WARD_BEDS', 2))"),
    "replaced": ("global CONFIG\nCONFIG = dataclasses.replace(CONFIG, **given)", "CONFIG.beds"),
    "merged": ("global SETTINGS\nSETTINGS = {**SETTINGS, **given}", "SETTINGS['beds']"),
    "merged in place": ("global SETTINGS\nSETTINGS |= given", "SETTINGS['beds']"),
    "two globals": ("global BEDS, ROTA\nif beds: BEDS, ROTA = beds, []", "BEDS"),
    "through a function": ("if beds: config().beds = beds", "config().beds"),
    "beside a local cache": (
        "SETTINGS.update(given)\nseen = {}\nif beds not in seen: seen[beds] = dict(SETTINGS)['beds']",
        "seen[beds]",
    ),
    "list": ("if beds: ROTA[1] = beds", "max(ROTA)"),
}
ARMS = {"more": {"beds": 5}, "today": {}, "most": {"beds": 7}}


def means(swept):
    return [result.estimate.value for result in swept.results]


@pytest.mark.parametrize("leak", LEAKS)
def test_a_setting_stays_within_its_scenario_and_its_run(leak):
    model = leaky(*LEAKS[leak]).model
    swept = distsim.sweep(model, scenarios=ARMS, n=20, seed=1, workers=1)
    assert means(swept) == [5, 2, 7] and not warned(swept, "again")
    distsim.run(distsim.Replications(model, params={"beds": 9}), n=2, workers=1)
    assert distsim.run(model, n=2).estimate.value == 2


@pytest.mark.slow
def test_workers_keep_settings_apart_too():
    swept = distsim.sweep(leaky(*LEAKS["setattr"]).model, scenarios=ARMS, n=200, seed=1, **ON_PROCESSES)
    assert means(swept) == [5, 2, 7]


def test_a_setting_that_holds_a_draw_stays_within_its_scenario():
    module = leaky("if beds: g.table = {'beds': beds, 'x': rng.random()}", "(g.table or SETTINGS)['beds']")
    assert means(distsim.sweep(module.model, scenarios=ARMS, n=20, seed=1, workers=1)) == [5, 2, 7]


def test_a_selection_keeps_settings_apart():
    model = load("g.configure(**given)\nreturn g.beds + rng.normal()").model
    assert (
        distsim.select(model, scenarios=ARMS, minimize="value", within=0.5, seed=1, workers=1).scenario
        == "today"
    )


def test_a_frame_keeps_its_settings():
    frame = pytest.importorskip("pandas").DataFrame({"name": ["a", "b"], "beds": [1, 2]})

    def model(rng, beds=None):
        if beds:
            frame.loc[1, "beds"] = beds
        return frame["beds"].max()

    assert means(distsim.sweep(model, scenarios=ARMS, n=4, workers=1)) == [5, 2, 7]


def test_bundled_scenarios_keep_their_settings():
    arms = {f"arm {k}": {"beds": k} if k % 2 else {} for k in range(70)}
    swept = distsim.sweep(leaky(*LEAKS["if"]).model, scenarios=arms, n=4, seed=1, workers=1)
    assert means(swept) == [k if k % 2 else 2 for k in range(70)]


def test_a_callable_object_and_a_closure_keep_their_settings():
    class Ward:
        def __init__(self):
            self.beds = 2

        def __call__(self, rng, beds=None):
            if beds:
                self.beds = beds
            return self.beds

    current = 2

    def closure(rng, beds=None):
        nonlocal current
        current = beds or current
        return current

    for model in (Ward(), Ward().__call__, closure):
        assert means(distsim.sweep(model, scenarios=ARMS, n=4, workers=1)) == [5, 2, 7]


def test_settings_are_put_back_after_an_error():
    module = load("g.configure(**given)\nreturn 1 / (g.beds - 5)")
    with pytest.raises(distsim.ModelError):
        distsim.run(distsim.Replications(module.model, params={"beds": 5}), n=5)
    assert module.g.beds == 2


SET_UP = "def set_up():\n    g.table, g.key, g.is_ready = fill(), 3, True"
QUEUE = "import queue\nQUEUE = queue.Queue()"
CACHES = {
    "is None": ("if g.table is None: g.table = fill()", "g.table", ""),
    "or": ("g.table = g.table or list(fill())", "g.table", ""),
    "flag": ("if not g.is_ready:\n    LOG.extend(fill())\n    g.is_ready = True", "LOG", ""),
    "emptiness": ("if not LOG:\n    LOG.extend(fill())\n    g.key = 3", "[g.key]", ""),
    "helper": ("if not g.is_ready: set_up()", "g.table", SET_UP),
    "asks a helper": ("if not ready(): set_up()", "g.table", f"{SET_UP}\ndef ready(): return g.is_ready"),
    "early return": ("once()", "g.table", f"{SET_UP}\ndef once():\n    if g.key: return\n    set_up()"),
    "memoized": ("set_up()", "g.table", f"@functools.cache\n{SET_UP}"),
    "key": ("if 'table' not in EMPTY: EMPTY['table'] = fill()", "EMPTY['table']", ""),
    "computed key": ("k = 'a'\nif k not in EMPTY: EMPTY[k] = fill()", "EMPTY[k]", ""),
    "get": ("t = EMPTY.get('t')\nif t is None: t = EMPTY['t'] = fill()", "t", ""),
    "in place": ("if not g.is_ready:\n    ROTA[:], g.is_ready = fill()[:2] * 1.5, True", "ROTA", ""),
    "a library's flag": ("if not DONE.is_set():\n    g.table = fill()\n    DONE.set()", "g.table", ""),
    "passed": (
        "if not g.key:\n    apply(SETTINGS, {'beds': sum(fill())})\n    g.key = 1",
        "[SETTINGS['beds']]",
        "",
    ),
    "either": ("if not g.is_ready or given.get('reload'): set_up()", "g.table", SET_UP),
    "last in a loop": ("for _ in 'ab':\n    if not g.is_ready: set_up()", "g.table", SET_UP),
    "iterator": ("for _ in TO_DO: g.table = fill()", "g.table", "TO_DO = iter([1])"),
    "emptied list": ("for _ in ROTA[1:]: g.table = fill()\nROTA.clear()", "g.table", ""),
    "first call": ("g.calls += 1\nif g.calls == 1: g.table = fill()", "g.table", ""),
    "empty log": ("if not LOG: g.table = fill()\nLOG.append(1)", "g.table", ""),
    "a library's list": ("if not QUEUE.queue:\n    QUEUE.put(1)\n    g.table = fill()", "g.table", QUEUE),
    "argument": ("once(g)", "g.table", f"{SET_UP}\ndef once(c):\n    if not c.is_ready: set_up()"),
    "default": ("once()", "g.table", f"{SET_UP}\ndef once(c={{}}):\n    if not c: c[0] = set_up()"),
    "factory": ("ROWS[0]", "g.table", f"{SET_UP}\nROWS = collections.defaultdict(set_up)"),
    "after a handler": (
        "once()",
        "g.table",
        f"{SET_UP}\ndef once():\n    try: return EMPTY[0]\n    except KeyError: pass\n"
        "    EMPTY[0] = set_up()",
    ),
    "hasattr": ("if not hasattr(g, 'rows'): g.rows = fill()", "g.rows", ""),
    "except": ("try: g.rows\nexcept AttributeError: g.rows = fill()", "g.rows", ""),
}


@pytest.mark.parametrize("cache", CACHES)
def test_a_cache_is_filled_once(cache):
    filling, table, helpers = CACHES[cache]
    module = load(f"if given: g.beds = given['beds']\n{filling}\nreturn g.beds * sum({table}) / 3", helpers)
    for _ in range(2):
        assert means(distsim.sweep(module.model, scenarios=ARMS, n=4, workers=1)) == [5, 2, 7]
    assert module.FILLS == [3]


def test_a_cache_of_the_latest_value_stays_with_its_key():
    body = "if g.key != beds:\n    g.key, g.table = beds, fill(beds)\nreturn len(g.table)"
    model = load(body, parameters="rng, beds=2").model
    model(None)
    for _ in range(2):
        assert means(distsim.sweep(model, scenarios=ARMS, n=20, workers=1)) == [5, 2, 7]


@pytest.mark.parametrize(
    ("body", "name"),
    [
        ("if g.table is None: g.table = fill(beds)\nreturn len(g.table)", "g.table"),
        ("g.beds = beds\nif g.table is None: g.table = build()\nreturn len(g.table)", "g.table"),
        ("g.beds = beds\nreturn len(cached())", "cached"),
        ("g.table = None\nif g.table is None: g.table = fill(beds)\nreturn len(g.table)", None),
        ("g.beds = beds\nif g.key != g.beds: g.key, g.table = g.beds, build()\nreturn len(g.table)", None),
        (
            "if g.key != beds: g.key, g.table = beds, None\n"
            "if g.table is None: g.table = fill(beds)\nreturn len(g.table)",
            None,
        ),
        ("if beds not in EMPTY: EMPTY[beds] = fill(beds)\nreturn len(EMPTY[beds])", None),
    ],
)
def test_a_cache_that_ignores_a_swept_parameter_is_named(body, name):
    helpers = "def build(): return fill(g.beds)\n@functools.cache\ndef cached(): return build()"
    swept = distsim.sweep(load(body, helpers, "rng, beds=2").model, scenarios=ARMS, n=4, workers=1)
    if name:
        assert warned(swept, f"fills `{name}` only once, from `beds`")
    else:
        assert means(swept) == [5, 2, 7] and not warned(swept, "only once")


def test_results_that_the_model_also_reads_stay_for_the_user():
    body = """global BEDS, CONFIG
calls = SETTINGS['beds']
SETTINGS['beds'] = calls + 1
CONFIG = Config(rng.random())
g.table = rng.random(3)
g.key = rng.random()
BEDS = max(BEDS, 2 + g.key)
return CONFIG.beds + g.table.mean()"""
    module = load(body)
    distsim.sweep(module.model, scenarios=ARMS, n=10, seed=1, workers=1)
    assert module.SETTINGS["beds"] == 2 + 31 and module.BEDS > 2
    assert module.CONFIG.beds < 1 and module.g.key < 1 and module.g.table.shape == (3,)


def test_what_every_call_assigns_stays_for_the_user():
    helpers = "class Ward:\n    def __init__(self, beds): CONFIG.beds = beds"
    body = "g.beds = beds\nWard(beds)\nCLOSED.add(beds)\nreturn g.beds * CONFIG.beds * len([CLOSED])"
    module = load(body, helpers, "rng, beds")
    distsim.run(distsim.Replications(module.model, params={"beds": 5}), n=4, workers=1)
    assert module.g.beds == module.CONFIG.beds == 5 and list(module.CLOSED) == [5]


def test_a_record_and_each_scenarios_results_stay_for_the_user():
    body = "x = draw(rng)\nif x > g.key: g.key = x\nLAST[beds] = x\nLOG.append(x)\nreturn LAST[beds]"
    module = load(body, "g.key, LAST = 0, dict.fromkeys([2, 5, 7])", "rng, beds=2")
    distsim.sweep(module.model, scenarios=ARMS, n=20, seed=1, workers=1)
    assert module.g.key == max(module.LOG) and all(module.LAST.values())


def test_a_path_that_the_model_fills_stays_whole():
    module = load("for t in range(2): ROTA[t] = 7 + t * draw(rng)\nreturn ROTA[1]")
    distsim.run(module.model, n=20, seed=1, workers=1)
    assert module.ROTA[0] == 7 < module.ROTA[1]


def test_code_that_cannot_be_read_is_left_alone(monkeypatch):
    monkeypatch.setattr(bytecode, "plain_instructions", lambda code: [][0])
    module = load(
        "if given: g.beds = 11\nreturn g.beds * np.random.default_rng(seed).random()", "", "seed, **given"
    )
    distsim.run(distsim.Replications(module.model, params={"more": True}), n=4, workers=1)
    assert module.g.beds == 11


def test_counters_logs_and_what_is_passed_out_are_left_alone():
    body = """global BEDS
g.configure(**given)
g.calls += 1
BEDS = BEDS + 1
ROTA[0] += 1
EMPTY['calls'] = EMPTY.get('calls', 0) + 1
LOG.append(1)
GRID[0] = 9
SETTINGS['last'] = g.last = 'done'
return rng.random() * g.beds"""
    module = load(body)
    swept = distsim.sweep(module.model, scenarios=ARMS, n=10, seed=1, workers=1)
    counts = {module.g.calls, module.BEDS - 2, module.ROTA[0] - 2, module.EMPTY["calls"], len(module.LOG)}
    assert counts == {31} and module.g.last == module.SETTINGS["last"] == "done" and not swept.warnings
    assert module.GRID[0, 0] == 9


@pytest.mark.parametrize(
    ("change", "reading", "name"),
    [
        ("g.beds += 1", "g.beds", "g.beds"),
        ("LOG.append(rng.random())", "np.mean(LOG)", "LOG"),
        ("SETTINGS['ward']['beds'] *= 1.01", "SETTINGS['ward']['beds']", "SETTINGS['ward']['beds']"),
        ("np.add(STOCK, 1, out=STOCK)", "STOCK[0]", "STOCK"),
        ("", "next(IDS)", "IDS"),
        ("was = g.is_ready\nif rng.random() < 0.3: g.is_ready = True", "was", "g.is_ready"),
    ],
)
def test_state_that_changes_the_outputs_is_named(change, reading, name):
    model = load(
        f"{change}\nreturn {reading} + rng.random()", "STOCK, IDS = np.zeros(3), itertools.count()"
    ).model
    assert warned(distsim.run(model, n=50, seed=1, workers=1), f"The run changed `{name}`")


@pytest.mark.parametrize(
    ("binding", "draw"),
    [
        ("g.table = lambda: rng.random()", "g.table()"),
        ("SETTINGS['rng'] = rng", "SETTINGS['rng'].random()"),
        ("g.configure(rng=rng)", "g.rng.random()"),
        ("LOG.append(rng)", "LOG[-1].random()"),
        ("LOG[:] = [rng.spawn(1)[0]]", "LOG[0].random()"),
        ("OWN.seed(int(rng.integers(2**32)))", "OWN.random()"),
        ("g.key = Unused.rows", "rng.random()"),
    ],
)
def test_a_generator_that_follows_rng_is_no_alarm(binding, draw):
    helpers = (
        "OWN = random.Random(1)\nclass Unused:\n    source = random.Random(1)\n    rows = source.random()"
    )
    model = load(f"{binding}\nreturn {draw}", helpers).model
    first = distsim.run(model, n=20, seed=1, workers=1)
    model(np.random.default_rng(1))
    distsim.replay(model, 1, 0)
    second = distsim.run(model, n=20, seed=1, workers=1)
    model(np.random.default_rng(1))
    third = distsim.run(model, n=20, seed=1, workers=1)
    assert bits(first) == bits(second) == bits(third)
    assert not (first.warnings or second.warnings or third.warnings)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("g.table = lambda: OWN.random()\nreturn g.table()", "generator 'OWN'"),
        ("return rng.random() + (OWN.random() if rng.random() < 1e-9 else 0)", "generator 'OWN'"),
        ("BOX['rng'] = rng\nreturn BOX['own'].random()", "global `BOX`"),
    ],
)
def test_an_outside_generator_is_named_in_every_run(body, words):
    model = load(body, "OWN, BOX = random.Random(1), {'own': np.random.default_rng(1)}").model
    for _ in range(2):
        assert warned(distsim.run(model, n=20, seed=1, workers=1), words)


def test_distsim_is_a_library_wherever_it_is_installed():
    assert not modules.is_user_module(distsim) and not modules.is_user_module_name("distsim")


def test_a_resume_takes_on_error_only_if_it_is_not_given(tmp_path):
    def flaky(rng):
        return 1 / int(rng.random() < 0.7)

    distsim.run(flaky, n=20, seed=1, out=tmp_path, on_error="skip", workers=1)
    assert distsim.run(flaky, n=40, out=tmp_path, resume=True, workers=1).failures
    with pytest.raises(distsim.ModelError):
        distsim.run(flaky, n=80, out=tmp_path, resume=True, workers=1, on_error="raise")
