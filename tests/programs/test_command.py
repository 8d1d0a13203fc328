"""A command's arguments, files, seeds and failures."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ON_PROCESSES, bits, kept_folders, processes_using, warned, write

import distsim
from distsim import Command, InputError, ModelError, Replications
from distsim.models.programs import placeholders, running_program, workspace
from distsim.sampling.streams import Streams

LARGE = 2**20 + 1  # bytes; so large a file is linked, and not copied


def shell(line, *words, **options):
    return Command(["sh", "-c", line, "sh", *words], **options)


def run(command, params=None, **options):
    return distsim.run(Replications(command, params=params), **{"n": 5, "seed": 1, "workers": 1} | options)


def arguments_received(*words, **params):
    return shell('printf "%s\\0" "$@"', *words, parse=lambda _, text: text.split("\0")[:-1])(7, **params)


def executable(name, text):
    write(Path(name), f"#!/bin/sh\n{text}\n").chmod(0o755)
    return Path(name).absolute()


# Seeds


def test_the_seeds_are_those_that_the_observations_report():
    table = run(Command("echo {seed}"), n=200, keep=True).observations().to_pydict()
    assert table["value"] == table["seed"] and len(set(table["seed"])) == 200
    assert min(table["seed"]) >= 1 and 2**30 < max(table["seed"]) < 2**31


@given(st.integers(0, 2**63), st.integers(0, 2**30 - 5000))
def test_seeds_are_in_range_and_distinct_in_both_halves(seed, start):
    indices = np.arange(start, start + 4000)
    seeds = np.concatenate([Streams(seed, offset=offset).program_seeds(indices) for offset in (0, 2**31)])
    assert len(set(seeds.tolist())) == 8000 and seeds.min() >= 1 and seeds.max() < 2**31


def test_the_index_that_would_get_zero_gets_the_seed_that_no_other_has():
    streams, number = Streams(1), 0
    for key in reversed(streams.round_keys().tolist()):  # the inverse of the rounds
        number ^= number >> 15 ^ number >> 30
        number = (number * pow(0x7FEB352D, -1, 2**31) ^ key) % 2**31
    assert streams._permuted_in_31_bits(np.array([number], np.uint64)) == 0
    half, index = divmod(number - 1, 2**30 - 1)
    seed = Streams(1, offset=half * 2**31).program_seeds(np.array([index]))
    assert seed == streams._permuted_in_31_bits(np.zeros(1, np.uint64)) != 0


def test_the_users_own_seeds_are_passed_unchanged():
    result = distsim.run(Replications(Command("echo {seed}"), seeds=[3, 1, 8]), keep=True)
    assert result.observations()["value"].to_pylist() == [3, 1, 8]


def test_a_program_that_gets_no_seed_or_ignores_it_is_warned_of():
    assert warned(run(Command("echo 3")), "is not given the seed")
    assert warned(run(shell("echo $$", "{seed}"), n=20), "ignores its seed")
    assert run(shell("echo 3", "{seed}"), n=20).warnings
    assert not run(Command("echo {seed}"), n=100).warnings


# Placeholders


@pytest.mark.parametrize(
    "value", ["a b", 'it\'s "so"', "; touch x", "$(touch x)", "{seed}", "", "*", "é\n", "-n"]
)
def test_a_value_reaches_the_program_as_one_unchanged_argument(value):
    assert arguments_received("{x}", "--x={x}", x=value) == [value, f"--x={value}"]


@pytest.mark.parametrize(
    ("word", "value", "expected"),
    [
        ("{x}", 0.1 + 0.2, "0.30000000000000004"),
        ("{x}", np.float32(0.5), "0.5"),
        ("{x}", np.int64(3), "3"),
        ("{x}", True, "true"),
        ("{x}", Path("a/b"), "a/b"),
        ("{x}", np.array([1.5, 2]), "[1.5,2.0]"),
        ("{x}", {"a": (1, "b")}, '{"a":[1,"b"]}'),
        ("{x[1]}", [4, 5], "5"),
        ("{x:8.3f}", 2, "   2.000"),
        ("{ print {x} } ${HOME}", 1, "{ print 1 } ${HOME}"),
        ('{"a": {"b": {x}}}', 1, '{"a": {"b": 1}}'),
        ("{{x}} {{{x}}}", 1, "{x} {1}"),
    ],
)
def test_how_a_value_is_written(word, value, expected):
    assert arguments_received(word, x=value) == [expected]


@given(st.text("ab{}$: [0]"), st.text())
def test_a_text_with_its_braces_doubled_stays_as_it_is(text, value):
    escaped = text.replace("{", "{{").replace("}", "}}")
    assert placeholders.in_argument(f"{{{{{escaped} {{v}}").fill({"v": value}) == f"{{{text} {value}"


def test_a_string_is_split_before_the_values_are_filled_in():
    command = Command("""printf '%s|' "a b" {x} '>' #1""", parse=lambda _, text: text)
    assert command(1, x="c d") == "a b|c d|>|#1|"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16"])
def test_a_template_keeps_all_but_its_placeholders(encoding):
    text = "é {{ seed }}\r\n{{arrival.rate}} {x} {{1, 2}, {3, 4}}"
    Path("in.txt").write_bytes(text.encode(encoding))
    command = Command("true", templates="in.txt", parse=lambda folder, _: (folder / "in.txt").read_bytes())
    assert command(7, **{"arrival.rate": 0.5}) == "é 7\r\n0.5 {x} {{1, 2}, {3, 4}}".encode(encoding)


def test_the_environment(monkeypatch):
    monkeypatch.setenv("INHERITED", "5")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    command = shell("echo a=$A b=$INHERITED c=$OMP_NUM_THREADS", "{seed}", env={"A": "{x}"})
    for options in ({}, ON_PROCESSES):
        result = run(command, {"x": 2}, resources={"cpus": 2}, **options)
        assert [estimate.value for estimate in result.estimates.values()] == [2, 5, 2]


# Bad input


@pytest.mark.parametrize(
    ("args", "options", "params", "message"),
    [
        ("no-such-program {seed}", {}, {}, "'no-such-program' was not found"),
        ("mark.sh {seed}", {}, {}, r"write \./mark.sh"),
        ("./marc.sh {seed}", {}, {}, "Did you mean 'mark.sh'"),
        ("./in.txt {seed}", {}, {}, "chmod"),
        (["./mark.sh {seed}"], {}, {}, "must be the same in every call"),
        ("./mark.sh {seed} {rat}", {}, {"rate": 1}, "placeholder for 'rat'.*Did you mean 'rate'"),
        ("./mark.sh {seed}", {}, {"rate": 1}, "'rate' is used nowhere"),
        ("./mark.sh {seed}", {}, {"seed": 1}, "supplies 'seed'"),
        ("./mark.sh {seed} {x}", {}, {"x": None}, "cannot be written"),
        ("./mark.sh {seed} {x:d}", {}, {"x": 0.5}, "cannot be written"),
        ("./mark.sh {seed} {x[2]}", {}, {"x": [1]}, "cannot be written"),
        ("./mark.sh {seed} {x}", {}, {"x": "a\0"}, "null"),
        ("./mark.sh {seed}", {"templates": ["inn.txt"]}, {}, "no file .*inn.txt. Did you mean 'in.txt'"),
        ("./mark.sh {seed}", {"templates": ["in.txt"]}, {}, "placeholder for 'x'"),
        ("./mark.sh {seed}", {"templates": ["sum.txt"]}, {"x": 1}, "only a name"),
        ("./mark.sh {seed}", {"files": ["*.csv"]}, {}, r"matches \*.csv"),
        ("./mark.sh {seed}", {"files": 3}, {}, "list of paths"),
        ("./mark.sh {seed}", {"output": "/tmp/out.txt"}, {}, "call's own folder"),
        ("./mark.sh {seed}", {"output": "../out.txt"}, {}, "call's own folder"),
        ("./mark.sh {seed}", {"parse": "f"}, {}, "must be a function"),
        ("./mark.sh {seed}", {"files": ["in.txt"], "output": "in.txt"}, {}, "both an input and the output"),
        ("sh marc.sh {seed}", {}, {}, "no file .*marc.sh"),
        ("S={seed} ./mark.sh", {}, {}, "with env"),
        ("./mark.sh {seed} > out.txt", {}, {}, "no shell"),
        ("./mark.sh '{seed}", {}, {}, "quotes"),
        ("", {}, {}, "empty"),
        ("./mark.sh {seed}", {"persistent": True}, {}, "starts only once"),
        ("./mark.sh", {"persistent": True, "templates": ["in.txt"]}, {}, "does not apply"),
        ("./mark.sh", {"persistent": True}, {"x": object()}, "as JSON"),
    ],
)
def test_bad_input_is_refused_before_the_first_call(args, options, params, message, tmp_path):
    executable("mark.sh", f"touch {tmp_path}/called; echo 1")
    write(Path("in.txt"), "{{ x }}"), write(Path("sum.txt"), "{{ x + 1 }}")
    with pytest.raises(InputError, match=message):
        run(Command(args, **options), params)
    assert not Path("called").exists()


@pytest.mark.parametrize(("first_line", "message"), [("#!/bin/sh\r", "Windows"), ("echo 1", "#!/bin/sh")])
def test_a_script_that_cannot_start_is_not_skipped(first_line, message):
    write(Path("sim"), first_line + "\n").chmod(0o755)
    with pytest.raises(InputError, match=message):
        run(Command("./sim {seed}"), on_error="skip")


# Folders and files


def listing(*words, **options):
    """The files in a call's folder, with the arguments that it got."""

    def parse(folder, text):
        return sorted(
            path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()
        ), text

    return shell('printf "%s " "$@"', *words, parse=parse, **options)(1)


def test_a_folder_holds_the_files_that_are_listed_or_named():
    names = [
        "a.R",
        "b.csv",
        "c.csv",
        "d.jar",
        "e.jar",
        "data/.f",
        "data/g/h",
        "lib/i",
        "jars/j",
        "classes/k",
        "k/l.dat",
        "other",
    ]
    for name in (*names, "data/.git/x", "data/results/runs/schema.parquet"):
        write(Path(name), "")
    files, _ = listing(
        "a.R", "--in=b.csv", "d.jar:e.jar:jars/*:classes", "lib", ".", files=["c*.csv", "data", "**/*.dat"]
    )
    assert files == sorted(names[:-1])


def test_files_by_absolute_paths_keep_their_places_beside_the_script(tmp_path_factory):
    project, elsewhere = tmp_path_factory.mktemp("p"), tmp_path_factory.mktemp("e")
    paths = [write(project / "m.R", ""), write(project / "data/x.csv", ""), write(elsewhere / "y.csv", "")]
    assert listing(paths[0], f"-i={paths[2]}", files=paths[1:]) == (
        ["data/x.csv", "m.R", "y.csv"],
        "m.R -i=y.csv ",
    )
    with pytest.raises(InputError, match=r"would both be y\.csv"):
        listing(files=[paths[2], write(project / "y.csv", "")])


@pytest.mark.parametrize("size", [1, LARGE])
def test_a_file_above_the_folder_keeps_its_relative_path(size, monkeypatch):
    write(Path("data/x.txt"), "5".ljust(size)), write(Path("job/m.sh"), "head -c 1 ../data/x.txt")
    monkeypatch.chdir("job")
    command = Command("sh m.sh {seed}", files=["../data/x.txt"])
    monkeypatch.chdir("/")  # the paths start from where the command was made
    assert run(command).estimate.value == 5


def test_calls_that_use_one_file_name_do_not_disturb_each_other(scratch):
    write(Path("state.txt"), "0\n")
    command = shell(
        "echo $1 >> state.txt; sleep 0.005; echo lines=$(wc -l < state.txt) x=$(tail -1 state.txt)", "{seed}"
    )
    alone, together = run(command, n=30), run(command, n=30, **ON_PROCESSES)
    assert bits(alone) == bits(together) and together["lines"].value == 2
    assert Path("state.txt").read_text() == "0\n"
    assert not kept_folders(scratch) and not processes_using(scratch)


def test_a_large_file_is_copied_once_for_all_calls_and_workers():
    write(Path("big.dat"), "x" * LARGE)
    command = shell("echo inode=$(ls -Li big.dat | cut -d' ' -f1) seed=$1", "{seed}")
    inodes = set(run(command, n=40, keep=True, **ON_PROCESSES).observations()["inode"].to_pylist())
    assert len(inodes) == 1 and Path("big.dat").stat().st_ino not in inodes


@pytest.mark.parametrize(
    "spoil",
    ["echo x >> big.dat", "cp -p big.dat old; printf y | dd of=big.dat conv=notrunc; touch -r old big.dat"],
)
def test_a_call_cannot_spoil_a_large_file_unnoticed(spoil):
    write(Path("big.dat"), "x" * LARGE)
    with pytest.raises(InputError, match=r"changed its input file big\.dat"):
        run(shell(f"chmod u+w big.dat; {spoil}; echo $1", "{seed}"), on_error="skip")
    assert Path("big.dat").read_text() == "x" * LARGE


def test_an_output_that_is_left_from_a_run_by_hand_is_never_read():
    write(Path("out/result.txt"), "99"), write(Path("out/1.txt"), "99")
    assert shell("echo 5 > out/result.txt", output="out/result.txt")(1) == 5
    for output in ("out/result.txt", "out/{seed}.txt"):
        with pytest.raises(ModelError, match="did not write its output"):
            Command("true", files=["out"], output=output)(1)


def test_an_old_output_that_only_some_calls_replace_gets_a_warning():
    write(Path("out.txt"), "1000")
    for line, is_warned in [("[ $(($1 % 2)) = 0 ] || echo $1 > $2", True), ("echo $1 > $2", False)]:
        command = shell(
            line, "{seed}", "out.txt", parse=lambda folder, _: float((folder / "out.txt").read_text())
        )
        assert warned(run(command, n=20), "Some calls rewrote out.txt") == is_warned


@pytest.mark.parametrize(
    ("printed", "is_warned"),
    [
        ("echo a = $1; echo b = $1 min", True),
        ("echo a = $1; echo b: $1 +/- 0.1", True),
        ("echo a = $1; echo Abandoned: $1 %", True),
        ("echo a = $1; echo CPU utilisation: $1 %", True),
        ("""echo '{"a": '$1' }'; echo b = $1""", True),
        ("echo Copyright: 2020 Acme; echo a = $1; echo Elapsed: $1 s", False),
    ],
)
def test_a_result_that_is_not_read_gets_a_warning_and_a_banner_does_not(printed, is_warned):
    result = run(shell(printed, "{seed}"))
    assert list(result.estimates) == ["a"] and warned(result, "that was not read") == is_warned


def test_a_script_that_is_edited_during_a_run_is_not_mixed_in(tmp_path):
    executable("sim", f"echo 'echo 100' > {tmp_path}/sim; echo 1")
    result = run(Command("./sim {seed}"))
    assert result.estimate.value == 1 and warned(result, "sim was changed during the run")
    path = executable("sim", f"echo 1; echo '#' >> {tmp_path}/sim")
    with pytest.raises(InputError, match="sim has changed since the run began"):
        run(Command([path, "{seed}"]))


def test_a_table_gives_curves_whose_rows_are_matched_by_their_labels():
    rows = "if [ $(($1 % 2)) = 0 ]; then echo A,1; echo B,$1; else echo B,$1; echo A,1; fi"
    result = run(shell(f"(echo ward,ill; {rows}) > t.csv", "{seed}", output="t.csv"), n=10)
    assert result["ill[A]"].value == 1 and result["ill[B]"].value > 1e8


def test_na_is_a_failure_unless_the_output_may_be_undefined(scratch):
    command = shell("echo a=1; [ $1 = 2 ] && echo b=NA || echo b=$1", "{seed}")
    with pytest.raises(ModelError, match=r"(?s)NaN for 'b'.*undefined.*b=NA.*is kept"):
        distsim.run(Replications(command, seeds=[1, 2, 3]))
    assert distsim.run(Replications(command, seeds=[1, 2, 5], undefined=["b"]))["b"].value == 3
    curve = shell("""[ $1 = 1 ] && echo '{"a": 1, "b": null}' || echo '{"a": 1, "b": [2, 4]}'""", "{seed}")
    assert distsim.run(Replications(curve, seeds=[1, 2, 3], undefined=["b"]))["b[1]"].value == 4


# Failures


def test_a_failure_shows_all_that_is_needed_and_a_replay_keeps_its_folder(scratch, capsys):
    write(Path("big.dat"), "x" * LARGE)
    write(
        Path("sim.sh"),
        'echo $1 > trace; [ $1 != 12 ] || { seq 100 >&2; echo "no luck" >&2; exit 3; }; echo $1',
    )
    experiment = Replications(
        Command("sh sim.sh {seed} {x}", files="big.dat"), params={"x": "a b"}, seeds=[11, 12]
    )
    with pytest.raises(ModelError) as caught:
        distsim.run(experiment, seed=1)
    (folder,) = kept_folders(scratch)
    for part in ("sh sim.sh 12 'a b'", "exit code 3: no luck", "    100\n", f"kept: {folder}", "1, 1)"):
        assert part in str(caught.value)
    assert "    50\n" not in str(caught.value) and "\n50\n" in (folder / "distsim-stderr.txt").read_text()
    assert (folder / "trace").read_text() == "12\n" and (folder / "big.dat").stat().st_size == LARGE

    assert distsim.replay(experiment, 1, 0) == {"value": 11}
    replayed = Path(capsys.readouterr().err.split("kept: ")[1].strip())
    assert (replayed / "trace").read_text() == (replayed / "distsim-stdout.txt").read_text() == "11\n"
    with pytest.raises(ModelError, match="no luck"):
        distsim.replay(experiment, 1, 1)
    assert len(kept_folders(scratch)) == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("echo 1; kill -SEGV $$", "killed by SIGSEGV"),
        ("true", "output is empty"),
        ("cat sim.sh nowhere", "private folder that held sim.sh"),
        ("echo big.dat: Permission denied >&2; exit 1", "Calls share big.dat, which is read-only"),
        ("echo 1; echo 2", r"(?s)2 lines of numbers.*Standard output:\n    1\n    2\n"),
        ("yes", "standard output passed the limit of 64 MB"),
        ("yes >&2", "standard error passed the limit"),
        ("cat da\\ta.csv", r"does not hold data\.csv. If it is an input, add it to files"),
    ],
)
def test_what_a_failure_says(line, message, monkeypatch, scratch):
    monkeypatch.setattr(running_program, "MAX_LOG_BYTES", 2**23)
    write(Path("data.csv"), "1"), write(Path("sim.sh"), ""), write(Path("big.dat"), "x" * LARGE)
    with pytest.raises(ModelError, match=message):
        run(shell(line, "{seed}"))
    assert not processes_using(scratch)


def test_an_endless_output_file_is_cut():
    with pytest.raises(ModelError, match=r"out\.txt passed the limit of 64 MB"):
        run(shell("yes > out.txt", "{seed}", output="out.txt"))
    assert sum(path.stat().st_size for path in Path(os.environ["TMPDIR"]).rglob("out.txt")) <= 2**26


def test_an_error_in_parse_shows_its_traceback_and_the_output():
    with pytest.raises(ModelError, match=r"(?s)ValueError.*Standard output:\n    x\d+.*is kept") as caught:
        run(Command("echo x{seed}", parse=lambda folder, text: float(text)))
    assert "contextlib" not in str(caught.value)


def test_kept_folders_have_a_cap_for_all_workers_together(scratch):
    result = run(shell("echo $1; exit $(($1 % 2))", "{seed}"), n=100, on_error="skip", **ON_PROCESSES)
    assert len(result.failures) > workspace.MAX_KEPT_FOLDERS == len(kept_folders(scratch))
    named = [re.search(r"kept on \S+: (.*)", failure.traceback) for failure in result.failures]
    assert all(Path(match[1]).is_dir() for match in named if match) and not all(named)


def test_a_read_only_folder_that_a_call_makes_is_removed(scratch):
    run(shell("mkdir -p a/b; touch a/b/c; chmod 0 a/b a; echo $1", "{seed}"))
    assert not kept_folders(scratch)


# Resuming


def project():
    executable("bin/tool", 'sh "$@"')
    write(
        Path("sim.sh"), "echo $(( $1 % 10 + $(head -c 1 data/big.txt) + $(cat data/x.txt) + $(cat in.txt) ))"
    )
    write(Path("data/big.txt"), "1" * LARGE), write(Path("data/x.txt"), "2"), write(Path("in.txt"), "{{ x }}")


def resumable(**options):
    keywords = {"files": ["data"], "templates": ["in.txt"]} | options
    return Command(keywords.pop("args", "tool sim.sh {seed}"), **keywords)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("sim.sh", {}, "resumed: the file sim.sh changed. Undo"),
        ("data/x.txt", {}, "the file data/x.txt changed"),
        ("data/big.txt", {}, "the file data/big.txt changed"),
        ("data/new.txt", {}, "the file data/new.txt changed"),
        ("in.txt", {}, "the file in.txt changed"),
        ("bin/tool", {}, "the program tool changed"),
        ("unused", {"args": "tool sim.sh {seed} 2"}, "the command was"),
        ("unused", {"env": {"A": "1"}}, "the command's env was"),
        ("unused", {"parse": lambda _, text: float(text)}, "the model's code changed"),
    ],
)
def test_a_resume_refuses_a_change_by_name(change, options, message, monkeypatch, tmp_path):
    project()
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    run(resumable(), {"x": 1}, out="results")
    with open(change, "a") as file:
        file.write(" ")
    with pytest.raises(InputError, match=message):
        run(resumable(**options), {"x": 1}, n=10, out="results", resume=True)


@pytest.mark.parametrize("words", ["{0}", "{0}/d_{{r}}.txt", "-f{0}/d_1.txt", "a.jar:{0}", "calls.sh"])
def test_a_resume_compares_what_is_read_by_an_absolute_path(words, tmp_path_factory):
    outside = tmp_path_factory.mktemp("o")
    write(outside / "d_1.txt", "1"), write(outside / "calls.log", "")
    write(Path("calls.sh"), f"cat {outside}/d_1.txt")
    command = shell(f"echo $1 | tee -a {outside}/calls.log", "{seed}", "{r}", words.format(outside))
    run(command, {"r": 1}, out="results")
    run(command, {"r": 1}, n=6, out="results", resume=True)
    write(outside / "d_1.txt", "2")
    with pytest.raises(InputError, match=r"d_1\.txt changed"):
        run(command, {"r": 1}, n=7, out="results", resume=True)


def test_a_moved_project_resumes_to_the_same_bits(monkeypatch, tmp_path, tmp_path_factory):
    project()
    command = resumable(args=[tmp_path / "bin/tool", "sim.sh", "{seed}"])
    whole, first = run(command, {"x": 1}, n=12), run(command, {"x": 1}, out="results")
    moved = shutil.copytree(tmp_path, tmp_path_factory.mktemp("m") / "moved", copy_function=shutil.copy)
    monkeypatch.chdir(moved)
    command = resumable(args=[moved / "bin/tool", "sim.sh", "{seed}"])
    resumed = run(command, {"x": 1}, n=12, out="results", resume=True)
    assert resumed.run_id == first.run_id and bits(resumed) == bits(whole)


def test_an_interpreter_of_a_virtual_environment_stays_where_it_is():
    write(Path("m.py"), "import json, sys; print(json.dumps({'n': len(sys.prefix)}))")
    assert Command(["env", sys.executable, "m.py"])(1) == json.loads(f'{{"n": {len(sys.prefix)}}}')
    Path("venv").symlink_to(sys.prefix)
    assert Command("venv/bin/python m.py")(1) == {"n": len(str(Path("venv").absolute()))}
