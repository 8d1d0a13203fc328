"""Write the batch script of a job. It is meant to be read, kept, edited and given to ``sbatch`` again.

Whatever the user typed stays text in it. The shell's lines and the #SBATCH lines each have their own rules
for quoting, since sbatch reads the latter itself.
"""

import json
import re
import shlex
import sys
from pathlib import Path

from distsim.cli.running import SUBMIT_ARGV_VARIABLE
from distsim.cli.slurm import records
from distsim.errors import InputError

# These options of sbatch would break the job. Each is matched in all the forms that sbatch accepts.
_REFUSED_OPTIONS = {
    r"-a|--ar": "Each task of an array would make the same run. Use a [sweep] in the job file, or write your "
    "own script that gives each task its --name and --seed.",
    r"-D|--chd": "The job runs in the current folder. Change to the other one, and submit from there.",
    r"-W|--wait$": "Submit without it, and then wait with `distsim logs --follow`.",
    r"--wr|--test|-h|--he|--usa|-V|--vers": "Leave it out, since distsim writes the script and submits it.",
    r"--sig(?!\w*[= ]B:(SIG)?USR1\b)": "The job stores its work before the time limit by itself. To choose "
    "when, the only form is --signal=B:USR1@SECONDS.",
}

_TEMPLATE = """\
#!/bin/bash
# `distsim submit` wrote this script. Give it to sbatch to start the same job again, as a new run.
#SBATCH --job-name={name}
#SBATCH --chdir={folder}
#SBATCH --output={log}
# A requeued job adds to its log, and the job outlives any node but its first.
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --no-kill
# These are the options that --slurm gave. Where one is also above, it takes that one's place.
{options}
cd {shell_folder} || exit
python={python}
if [ ! -x "$python" ]; then
    echo "Error: Node $SLURMD_NODENAME cannot see the Python at $python." \\
        "Install Python and its environment on a file system that all the nodes share." >&2
    exit 1
fi

# If the job ends before its rule is met, it prints this command with --resume.
export {variable}={typed_words}

# A warning of the time limit must not kill Python before it has started.
trap '' USR1
# With exec, Slurm's signals reach distsim, which then stores its work.
exec "$python" -P -m distsim {words}
"""


def split_options(text: str) -> list[list[str]]:
    """Return each option in the value of --slurm as its words, such as ["-N", "4"], once they are checked."""
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"--slurm cannot be split into words: {error}. Check its quotes.") from None
    options: list[list[str]] = []
    for word in words:
        if word.startswith("-"):
            options.append([word])
        elif options and len(options[-1]) == 1:
            options[-1].append(word)
        else:
            raise InputError(
                f'--slurm takes options of sbatch, such as "-N 4 -t 2:00:00", and {word!r} is neither an '
                "option nor the value of one. Put quotes round a value that has spaces."
            )
    for option in options:
        for pattern, advice in _REFUSED_OPTIONS.items():
            if re.match(pattern, " ".join(option)):
                raise InputError(f"--slurm cannot take {option[0]}. {advice}")
    return options


def as_arguments(options: list[list[str]]) -> list[str]:
    """Return the options for sbatch's command line, where they outrank any SBATCH_ variables.

    Each is joined with its value, which sbatch could otherwise take for the name of a script.
    """
    return [("=" if option[0].startswith("--") else "").join(option) for option in options]


def compose(name: str, options: list[list[str]], run_words: list[str], typed_words: list[str]) -> str:
    """Return the script that runs distsim with ``run_words`` in the current folder."""
    return _TEMPLATE.format(
        name=_directive_word("".join(c if c.isprintable() else " " for c in name)),
        folder=_directive_word(str(Path.cwd())),
        log=_directive_word(_log_pattern()),
        options="".join(f"#SBATCH {' '.join(map(_directive_word, option))}\n" for option in options),
        shell_folder=shlex.quote(str(Path.cwd())),
        python=shlex.quote(sys.executable),
        variable=SUBMIT_ARGV_VARIABLE,
        typed_words=shlex.quote(json.dumps(typed_words)),
        words=shlex.join(run_words),
    )


def _log_pattern() -> str:
    """Return the log's path for sbatch, which replaces %j and the like anywhere in its absolute form."""
    folder = str(records.folder_here())
    if "\\" in folder:
        raise InputError(
            f"Slurm cannot write a log in {folder}, since that has a backslash. Rename the folder."
        )
    return f"{folder.replace('%', '%%') if '%' in folder else records.FOLDER}/%j.log"


def _directive_word(word: str) -> str:
    """Quote a word for an #SBATCH line, which has no way to hold a line break."""
    if "\n" in word or "\r" in word:
        raise InputError(f"sbatch cannot take {word!r}, which has a line break in it. Remove that.")
    if re.fullmatch(r"[\w@%+=:,./-]+", word):
        return word
    return '"' + re.sub(r'["\\]', r"\\\g<0>", word) + '"'
