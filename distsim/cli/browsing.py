"""Carry out the subcommands ``ls``, ``show`` and ``report``, which read the runs stored in a folder."""

from argparse import Namespace

from distsim.cli import output
from distsim.results import text
from distsim.results.loading import load
from distsim.store import listing, reading
from distsim.store.files import StoreFolder


def ls(args: Namespace) -> int:
    """Print a table of the stored runs, and warn of any that are damaged."""
    folder = StoreFolder(args.out)
    runs, damage = listing.list_runs(folder)
    if not runs:
        reading.find_stored_id(folder, None, [])  # this raises an error that says what to do
    for message in damage:
        output.print_message(f"Warning: {message}")
    if args.json:
        output.print_json({"runs": runs})
        return 0
    rows = []
    for run in runs:
        count = text.MISSING if run["n"] is None else f"{run['n']:,}"
        rows.append([run["run_id"], run["name"], run["kind"], run["reason"] or "unfinished", count])
    output.print_table(["run", "name", "kind", "ended by", "n"], rows, text_columns=4)
    return 0


def show(args: Namespace) -> int:
    """Print the result of one stored run."""
    output.print_result(load(args.out, args.run), args.json)
    return 0


def report(args: Namespace) -> int:
    """Write one stored run as an HTML page, and print that file's path."""
    load(args.out, args.run).report(args.output, args.names)
    print(text.escape(args.output))
    return 0
