"""The commands ls, show and report."""

from argparse import Namespace

from distsim.cli import output
from distsim.results import text
from distsim.results.loading import load
from distsim.store import listing, reading
from distsim.store.files import Folder


def ls(args: Namespace) -> int:
    folder = Folder(args.out)
    runs, damage = listing.list_runs(folder)
    if not runs:
        reading.locate(folder, None, [])  # raises, with what to do
    for message in damage:
        output.tell(f"Warning: {message}")
    if args.json:
        output.print_json({"runs": runs})
        return 0
    rows = [
        [
            r["run_id"],
            r["name"],
            r["kind"],
            r["reason"] or "unfinished",
            text.MISSING if r["n"] is None else f"{r['n']:,}",
        ]
        for r in runs
    ]
    print(text.aligned(text.TextTable("", ["run", "name", "kind", "ended by", "n"], rows, 4)))
    return 0


def show(args: Namespace) -> int:
    output.print_result(load(args.out, args.run), args.json)
    return 0


def report(args: Namespace) -> int:
    load(args.out, args.run).report(args.output, args.names)
    print(text.safe(args.output))
    return 0
