"""The files that samplers and simulators write by default."""

import numpy as np
import pandas as pd
import pytest
from support import warned

import distsim
from distsim import InputError
from distsim.inputs import sampler_output

ADAPTED = "# Adaptation terminated\n# Step size = 0.9\n"
NOISE = np.random.default_rng(5).normal(size=(3, 200)).round(4)


@pytest.fixture
def save(tmp_path):
    def saver(text, name="out.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return saver


def rows(values):
    return "".join(f"-1,{value}\n" for value in values)


def stan(settings, warmup, marker="", draws=(1, 2, 4, 8)):
    comments = "".join(f"#   {setting}\n" for setting in settings.split(";"))
    return f"{comments}lp__,tau\n{rows(warmup)}{marker}{rows(draws)}# \n#  Elapsed Time: 1 seconds\n"


@pytest.mark.parametrize(
    "text",
    [
        stan("num_warmup = 3;save_warmup = true", [90, 80, 70], ADAPTED),
        stan("num_warmup = 7;save_warmup = 1;thin = 3;engaged = 0", [90, 80, 70]),
        stan("warmup=2;save_warmup=1;thin=1", [90, "nan"]),
        stan("method = variational", [90]),
        stan("thin = 1", [90], ADAPTED).replace("lp__", "other"),
        stan("num_warmup = 3;save_warmup = false (Default)", []),
        stan("num_warmup = 3;save_warmup = 0", [], ADAPTED),
        stan("num_warmup = 3;save_warmup = 1;algorithm = fixed_param", []),
        stan("num_samples = 4;num_warmup = 3;save_warmup = 1", []),
        stan("save_warmup = 1", [90], ADAPTED, [1, 2]) + stan("save_warmup = 1", [80], ADAPTED, [4, 8]),
    ],
)
def test_only_stans_draws_are_kept(save, text):
    table = sampler_output.read(save(text))
    assert table.column("tau").tolist() == [1, 2, 4, 8] and not table.notes


def test_stans_output_without_draws(save):
    table = sampler_output.read(save(stan("method = optimize", [90])))
    assert table.column("tau").tolist() == [8] and "optimizer" in table.notes[0]
    with pytest.raises(InputError, match="only warm-up"):
        sampler_output.read(save(stan("num_warmup = 1000;save_warmup = true", [90])))


def test_a_data_frame_shows_its_warm_up_by_the_step_size():
    adapting = np.exp(NOISE[0, :50])
    frame = pd.DataFrame({"lp__": 0, "stepsize__": [*adapting, *[0.5] * 40, *adapting / 3, *[0.6] * 40]})
    table = sampler_output.read(frame.assign(tau=range(180)))
    assert table.column("tau").tolist() == [*range(50, 90), *range(140, 180)] and "warm-up" in table.notes[0]
    jittered = sampler_output.read(frame[:50])
    assert len(jittered) == 50 and not jittered.notes


def test_a_data_frame_shows_the_variational_mean_by_its_densities():
    frame = pd.DataFrame({"lp__": 0, "log_p__": [0, -5, -7], "log_g__": [0, -1, -2], "tau": [9, 1, 2]})
    assert [sampler_output.read(f).column("tau").tolist() for f in (frame, frame[1:])] == [[1, 2], [1, 2]]


def test_a_bad_cell_is_located_in_its_own_file(save):
    files = [save(stan("save_warmup = 1", [9], ADAPTED, [1, cell]), f"{cell}.csv") for cell in (2, "oops")]
    with pytest.raises(InputError, match=r"line 7 of \S*oops.csv"):
        sampler_output.read(files).column("tau")


def test_several_files_are_chains_and_a_fixed_warm_up_is_not_cut_twice(save):
    files = [save(stan("save_warmup = 1", [50] * 30, ADAPTED, x), f"{k}.csv") for k, x in enumerate(NOISE)]
    for warmup, cut in ((0, 0), (30, 0), (40, 10)):
        result = distsim.analyze(files, columns="tau", warmup=warmup)
        assert result.estimate.value == pytest.approx(NOISE[:, cut:].mean()) and not result.warnings
        assert (result.details["chains"], result.details["warmup"]) == (3, 30 + cut)


def test_several_files_are_joined_by_name(save):
    first = save("a,b\n1,5\n2,7\n", "1.csv")
    assert sampler_output.read([first, save("b a\n9 3\n8 4\n", "2.txt")]).column("a").tolist() == [1, 2, 3, 4]
    with pytest.raises(InputError, match=r"Only one of .* 'b', 'c'"):
        sampler_output.read([first, save("a,c\n1,5\n2,7\n", "3.csv")])
    with pytest.raises(InputError, match="listed twice"):
        sampler_output.read([first, first])
    assert sampler_output.read(["1.5", "2.5"]).column("value").tolist() == [1.5, 2.5]


def test_coda(save):
    index = save("p[1] 1 2\nsd 3 4\n", "CODAindex.txt")
    save("11  0.1\n12  0.2\n11  5\n12  6\n", "CODAchain1.txt")
    second = save("11  0.3\n12  0.4\n11  7\n12  8\n", "CODAchain2.txt")
    table = sampler_output.read(index)
    assert table.column("sd").tolist() == [5, 6, 7, 8] and table.column("chain__").tolist() == [0, 0, 1, 1]
    assert sampler_output.read(second).column("p[1]").tolist() == [0.3, 0.4]
    with pytest.raises(InputError, match="'sd' was saved at other iterations"):
        sampler_output.read(save("11  0.3\n12  0.4\n21  7\n22  8\n", "CODAchain2.txt"))


@pytest.mark.parametrize(
    "text",
    [
        '"beds" "cost"\n"north ward" 310 1.5\n"b" 420 2\n"c" 505 3\n',
        '"beds"\n"1" 310\n"2" 420\n"3" 505\n',
        '"beds"\n"1",310\n"2",420\n"3",505\n',
        '"","beds"\n"1",310\n"2",420\n"3",505\n',
        "m[1,1],beds,m[1,2]\n1,310,1\n1,420,1\n1,505,1\n",
        "# Ward study\n# cost,beds\n1.5 310\n2.5 420\n3.5 505\n",
        '# gmx\n@TYPE xy\n@ s0 legend "cost"\n@ s1 legend "beds"\n0 1 310\n1 1 420\n2 1 505\n&\n',
        '@ xaxis  label "Time (ps)"\n@ yaxis  label "beds"\n 0.0  310\n 0.1  420\n 0.2  505\n',
        "@day of week,beds\n1,310\n2,420\n3,505\n",
        "@t beds\n0.1 310\n0.2 420\n0.3 505\n",
        "@timestamp,beds\n1,310\n2,420\n3,505\n",
    ],
)
def test_headers(save, text):
    table = sampler_output.read(save(text))
    assert table.column("beds").tolist() == [310, 420, 505] and not table.notes


def test_row_numbers_without_quotes_are_a_guess_and_no_thousands(save):
    table = sampler_output.read(save("beds\n" + "".join(f"{k} {300 + k * k}\n" for k in range(1, 7))))
    assert table.column("beds").tolist() == [301, 304, 309, 316, 325, 336] and "row numbers" in table.notes[0]


@pytest.mark.parametrize("text", ["day,wait\n1,3,5\n2,4,5\n3,1,5\n", "a b\n7 1 2\n3 4 5\n9 1 1\n"])
def test_any_other_short_header_is_refused(save, text):
    with pytest.raises(InputError, match="Give each column a name"):
        sampler_output.read(save(text))


def test_a_counter_is_no_series(save):
    lines = "".join(f"{k * 0.2:.1f} {x}\n" for k, x in enumerate(NOISE[0]))
    result = distsim.analyze(save(f'@ xaxis label "Time (ps)"\n@ s0 legend "Pressure"\n{lines}'))
    assert list(result.estimates) == ["Pressure"] and not result.warnings


NETLOGO = '"BehaviorSpace results (NetLogo 6.1.1)"\n"a.nlogo"\n"b"\n"c"\n"min-pxcor","max-pxcor"\n"0","9"\n'


@pytest.mark.parametrize("parameter", ["random-seed", "density"])
def test_behaviorspace_runs_are_chains(save, parameter):
    lines = "".join(f'"{r}","{r}","{k}","{NOISE[r, k]}"\n' for k in range(200) for r in range(3))
    result = distsim.analyze(
        save(f'{NETLOGO}"[run number]","{parameter}","[step]","wolves"\n{lines}'), warmup=50
    )
    assert list(result.estimates) == ["wolves"] and result.estimate.value == pytest.approx(
        NOISE[:, 50:].mean()
    )
    assert warned(result, "differ in 'density'") if parameter == "density" else not result.warnings


def test_behaviorspace_runs_of_one_row_are_replications(save):
    lines = "".join(f'"{r}","500","{x}"\n' for r, x in enumerate(NOISE[0]))
    result = distsim.analyze(save(f'{NETLOGO}"[run number]","[step]","wolves"\n{lines}'), warmup=0)
    assert result.estimate.value == pytest.approx(NOISE[0].mean()) and not result.warnings
    with pytest.raises(InputError, match="table output"):
        distsim.analyze(save(f'{NETLOGO}"[run number]","1","2"\n"[reporter]","wolves","wolves"\n'))


def test_a_folder_is_named_once(tmp_path):
    with pytest.raises(InputError) as error:
        distsim.analyze(tmp_path)
    assert str(error.value) == f"{tmp_path} is a folder. Name a file in it."


def test_rows_that_start_with_an_at_sign_are_data(tmp_path):
    (tmp_path / "posts.csv").write_text("@ann,1\n@bo,2\n@cy,6\n")
    assert distsim.analyze(tmp_path / "posts.csv", columns="column_2", warmup=0).estimate.value == 3


def test_a_counter_is_left_out_unless_a_derived_value_needs_it():
    table = {"step": np.arange(50), "x": np.random.default_rng(1).random(50)}
    assert list(distsim.analyze(table).estimates) == ["x"]
    assert "pace" in distsim.analyze(table, derived={"pace": "x / step"}).estimates
