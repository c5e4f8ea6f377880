"""Simulate the papers' tables, and print the rows of the table in docs/replication.md.

python scripts/replicate.py [PAPER ...] [--jobs 4] [--scale 10] [--save FOLDER]
"""

import argparse
import time
from pathlib import Path

import pandas as pd

from paneldyn import montecarlo as mc

SEED = 1

# For each paper: the replications, and the cells that get them. Together they cover every value.
PLAN = {
    "hayakawa2007": [(400, {"T": [10, 15, 20]}), (200, {"T": [50, 100]})],
    "qi2017_ch2": [(200, {"T": [10, 25]}), (100, {"T": [50, 100]})],
    "qi2017_ch3": [
        (200, {"table": ["3.1", "3.2", "3.3"]}),
        (300, {"table": ["3.4", "3.5", "3.6"]}),
    ],
    "qi2017_ch4": [(150, {})],
    "robertson_sarafidis": [(100, {})],
    "ahn_lee_schmidt": [(100, {})],
}


def simulate(paper, scale, jobs):
    parts = [
        mc.replicate(paper, reps=round(scale * reps), seed=SEED, n_jobs=jobs, **cell)
        for reps, cell in PLAN[paper]
    ]
    return pd.concat(parts, ignore_index=True)


def report(paper, found):
    for table, rows in found.groupby("table"):
        reps = " or ".join(f"{n:,}" for n in (rows["fits"] + rows["failed"]).unique() if n)
        count, share = f"{rows['agree'].sum():,} of {len(rows):,}", rows["agree"].mean()
        print(f"| `{paper}` | {table} | {reps} | {count} | {share:.1%} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("papers", nargs="*", help=f"by default all: {', '.join(PLAN)}")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes")
    parser.add_argument("--scale", type=float, default=1, help="multiply the replications")
    parser.add_argument("--save", type=Path, help="a folder for every value, as PAPER.csv")
    options = parser.parse_args()
    if unknown := set(options.papers) - set(PLAN):
        parser.error(f"unknown paper {', '.join(unknown)}: choose from {', '.join(PLAN)}")
    for paper in options.papers or PLAN:
        start = time.process_time()
        found = simulate(paper, options.scale, options.jobs)
        if options.save:
            options.save.mkdir(parents=True, exist_ok=True)
            found.to_csv(options.save / f"{paper}.csv", index=False)
        report(paper, found)
        print(f"{paper}: {time.process_time() - start:.0f} s of CPU in this process", flush=True)


if __name__ == "__main__":
    main()
