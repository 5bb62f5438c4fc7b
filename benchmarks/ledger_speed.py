"""How the cost of enrolling and verifying grows with the trial.

python benchmarks/ledger_speed.py [PATIENTS]

The exit code is 1 if a late patient costs more than twice an early one, or verify is not linear.
"""

import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import trialkit as tk

SITES = [f"S{number}" for number in range(50)]
TRIALS = {
    "blocks, 200 strata": (
        tk.StratifiedBlock,
        {"site": SITES, "sex": ["F", "M"], "stage": ["early", "late"]},
    ),
    "Hu-Hu, 36,450 strata": (
        tk.HuHu,
        {"site": SITES} | {f"factor{number}": ["a", "b", "c"] for number in range(6)},
    ),
}
generator = random.Random(0)


def someone(levels):
    return {name: generator.choice(choices) for name, choices in levels.items()}


def seconds(work, *arguments):
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def open_and_enroll(path, patient_id, factors):
    with tk.Ledger.open(path) as ledger:
        ledger.enroll(patient_id, factors)


def run_command(path, patient_id, factors):
    pairs = [f"{name}={level}" for name, level in factors.items()]
    command = [sys.executable, "-m", "trialkit", "enroll", path, patient_id, *pairs]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def verify(path):
    with tk.Ledger.open(path) as ledger:
        ledger.verify()


def measure(folder, design_class, levels, patients):
    small, tenth, large = (folder / f"{name}.db" for name in ("small", "tenth", "large"))
    with tk.Ledger.create(large, design_class(factors=list(levels)), levels=levels) as ledger:
        for number in range(1, patients):
            ledger.enroll(f"P-{number}", someone(levels))
            if number in (99, patients // 10):
                ledger.backup(small if number == 99 else tenth)
    # The sizes take turns, so that a busy moment falls on both.
    turns = [
        [seconds(open_and_enroll, path, f"Q-{turn}", someone(levels)) for path in (small, large)]
        for turn in range(31)
    ]
    early, late = map(statistics.median, zip(*turns, strict=True))
    print(
        f"  open and enroll: {early * 1000:.1f} ms at patient 100, "
        f"{late * 1000:.1f} ms at {patients:,}; ratio {late / early:.2f}"
    )
    before = sum(os.times()[2:4])
    runs = [seconds(run_command, large, f"R-{turn}", someone(levels)) for turn in range(7)]
    print(
        f"  trialkit enroll, whole process: {statistics.median(runs):.2f} s, "
        f"{(sum(os.times()[2:4]) - before) / len(runs):.2f} s of processor time"
    )
    turns = [[seconds(verify, path) for path in (tenth, large)] for _ in range(3)]
    short, long = map(min, zip(*turns, strict=True))
    print(f"  verify: {long:.1f} s; ten times the patients take {long / short:.1f} times as long")
    return late / early <= 2 and long / short <= 15


if __name__ == "__main__":
    patients, met = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000, []
    for name, (design_class, levels) in TRIALS.items():
        print(name)
        with tempfile.TemporaryDirectory() as folder:
            met.append(measure(Path(folder), design_class, levels, patients))
    sys.exit(not all(met))
