"""Python models that start a program themselves."""

import os
import signal
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import ON_PROCESSES, bits, kept_folders, processes_using, warned, write

import distsim
from distsim import InputError, ModelError, Replications

pytestmark = pytest.mark.slow

CONFLICT = "at the same time"


def through_files(seed, load=1.0):
    Path("input.txt").write_text(repr(load + seed % 100))
    subprocess.run("sh plant.sh", shell=True, check=True)
    return float(Path("output.txt").read_text() or 0)


def plant():
    write(Path("plant.sh"), ". ./lib/pause.sh; cp input.txt output.txt")
    write(Path("lib/pause.sh"), "sleep 0.02")


def test_private_folders_keep_calls_apart(scratch, tmp_path):
    plant()
    write(Path("input.txt"), "stale")
    options = {"n": 15, "seed": 1, "workdir": "private"}
    alone, together = (
        distsim.sweep(through_files, {"load": [1.0, 2.0]}, workers=w, **options) for w in (1, 2)
    )
    assert (
        Path.cwd() == tmp_path
        and Path("input.txt").read_text() == "stale"
        and not Path("output.txt").exists()
    )
    shared = distsim.sweep(through_files, {"load": [1.0, 2.0]}, n=15, seed=1, workers=1)
    assert bits(alone) == bits(together) == bits(shared) and not warned(together, CONFLICT)
    assert not kept_folders(scratch) and not processes_using(scratch)


def test_a_private_folder_is_kept_on_failure_and_a_resume_inherits_the_option(scratch):
    def model(seed):
        Path("trace").write_text(str(seed))
        return 1 / (seed - 3)

    experiment = Replications(model, seeds=range(5))
    distsim.run(experiment, n=2, workers=1, workdir="private", out="results")
    with pytest.raises(ModelError, match="workdir='private'") as caught:
        distsim.run(experiment, n=5, workers=1, out="results", resume=True)
    (folder,) = kept_folders(scratch)
    assert str(folder) in str(caught.value) and (folder / "trace").read_text() == "3"
    assert not Path("trace").exists()


def test_a_python_model_cannot_spoil_a_large_file_either():
    write(Path("big.dat"), "x" * 2**21)

    def model(seed):
        os.chmod("big.dat", 0o644)
        return Path("big.dat").write_text("spoilt")

    with pytest.raises(InputError, match=r"changed its input file big\.dat"):
        distsim.run(model, n=3, workers=1, workdir="private", on_error="skip")
    assert Path("big.dat").stat().st_size == 2**21


def written_by_program(seed):
    subprocess.run(f"echo {seed} > out.$$; mv out.$$ output.txt; sleep 0.02", shell=True)
    return float(Path("output.txt").read_text())


@pytest.mark.parametrize("model", [through_files, written_by_program])
def test_calls_that_share_a_file_get_a_warning(model):
    plant()
    result = distsim.run(model, n=60, seed=1, on_error="skip", **ON_PROCESSES)
    assert warned(result, CONFLICT) and warned(result, "put.txt")


def careful(seed):
    """It has a log, a cache, a picture that no call reads, and a file of its own."""
    with open("calls.log", "a") as log:
        log.write("called\n")
    if not os.path.exists("cache.txt"):
        time.sleep(0.1)
        Path(f"cache.{os.getpid()}").write_text("1")
        os.replace(f"cache.{os.getpid()}", "cache.txt")
    Path("last.png").write_text(str(seed))
    scratch_file = Path(f"input.{os.getpid()}")
    scratch_file.write_text(str(seed))
    time.sleep(0.01)
    return float(scratch_file.read_text()) + float(Path("cache.txt").read_text())


def test_sound_uses_of_files_get_no_warning():
    assert not distsim.run(careful, n=100, seed=1, **ON_PROCESSES).warnings


REJECT = "echo 'not a valid integer' | tr a-z A-Z >&2; exit 1"


def checked(seed):
    return subprocess.run(["sh", "-c", REJECT, str(seed)], capture_output=True, check=True)


def unchecked(seed):
    done = subprocess.run(["sh", "-c", REJECT, str(seed)], capture_output=True, text=True)
    return float(done.stdout)


def translated(seed):
    try:
        subprocess.check_output(["sh", "-c", REJECT, str(seed)], stderr=subprocess.STDOUT)
    except subprocess.CalledProcessError as error:
        raise RuntimeError("the simulator failed") from error


def reduced(seed):
    return checked(seed % (2**31 - 1) + 1)


@pytest.mark.parametrize("model", [checked, unchecked, translated, reduced])
@pytest.mark.parametrize("seed", [2**31 - 5, 2**31 + 123_456])
def test_the_error_has_the_programs_message_and_a_hint_about_a_large_seed(model, seed):
    with pytest.raises(ModelError, match="NOT A VALID INTEGER") as caught:
        distsim.run(Replications(model, seeds=[seed]), workers=1)
    assert ("2**31 or more" in str(caught.value)) == (seed >= 2**31 and model is not reduced)


@pytest.mark.parametrize("name", ["plant.sh", "lib/pause.sh"])
def test_a_resume_refuses_an_edited_script_or_one_that_it_calls(name):
    plant()
    distsim.run(through_files, n=2, workers=1, out="results")
    distsim.run(through_files, n=3, workers=1, out="results", resume=True)  # its scratch files have changed
    write(Path(name), "true")
    with pytest.raises(InputError, match=f"the file {name} changed"):
        distsim.run(through_files, n=4, workers=1, out="results", resume=True)


def by_list(seed):
    return float(subprocess.check_output(["sh", "main.sh"]))


def test_a_resume_follows_a_script_that_a_list_names(tmp_path_factory):
    helper = write(tmp_path_factory.mktemp("o") / "k.sh", "echo 1")
    write(Path("main.sh"), ". ./near.sh"), write(Path("near.sh"), f". {helper}")
    distsim.run(by_list, n=2, workers=1, out="results", workdir="private")
    write(helper, "echo 100")
    with pytest.raises(InputError, match=r"k\.sh changed"):
        distsim.run(by_list, n=4, workers=1, out="results", resume=True)


def test_a_model_with_a_system_of_its_own_is_not_taken_for_a_wrapper():
    def model(rng):
        assert SimpleNamespace(system=os.sep).system, "see NOTES.md for why"
        return rng.random()

    for n in (2, 4):
        write(Path("NOTES.md"), str(n))
        assert distsim.run(model, n=n, workers=1, out="results", resume=True).n == n


def test_a_private_folder_holds_a_named_folder_whole():
    for k in range(1100):
        write(Path(f"data/{k}.txt"), "")
    assert (
        distsim.run(lambda rng: len(os.listdir("data")), n=1, workers=1, workdir="private").estimate.value
        == 1100
    )


@pytest.mark.parametrize("has_alarm", [True, False])
def test_a_timeout_ends_a_local_program_but_spares_a_helper_that_the_model_keeps(
    has_alarm, scratch, monkeypatch
):
    if not has_alarm:
        monkeypatch.delattr(signal, "setitimer")
    helpers = []

    def model(seed):
        helper = helpers[0] if helpers else subprocess.Popen(["sleep", "500"])
        helpers.append(helper)
        if seed == 0:
            with subprocess.Popen("sleep 600; true", shell=True) as program:
                while program.poll() is None:
                    time.sleep(0.01)
        return helper.poll() is None

    result = distsim.run(Replications(model, seeds=range(3)), timeout=0.2, on_error="skip", workers=1)
    left = processes_using(scratch)
    helpers[0].kill(), helpers[0].wait()
    assert left == [["sleep", "500"]] and len(result.failures) == 1 and result.estimate.value == 1


@pytest.mark.parametrize(
    ("line", "workers"), [("sleep 600 & wait", 1), ("setsid sleep 600; true", 1), ("sleep 600 &", 2)]
)
def test_a_timeout_ends_the_programs_of_its_call_and_no_others(line, workers, scratch):
    def model(seed):
        if seed == 1:
            subprocess.run(line, shell=True, capture_output=True)
        return sum(words[:2] == ["sleep", "600"] for words in processes_using(scratch))

    with subprocess.Popen(["sleep", "500"]) as bystander:
        time.sleep(0.02)
        experiment = Replications(model, seeds=range(3))
        result = distsim.run(experiment, timeout=0.5, on_error="skip", workers=workers, keep=True)
        left = processes_using(scratch)
        bystander.kill()
    assert left == [["sleep", "500"]]
    assert len(result.failures) == 1 and (workers > 1 or result.estimate.value == 0)
