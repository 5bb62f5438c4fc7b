"""Kill processes that are enrolling, and check that no acknowledged allocation suffers.

python benchmarks/ledger_crashes.py [KILLS]
"""

import contextlib
import itertools
import multiprocessing
import random
import sys
import tempfile
import time
from pathlib import Path

import trialkit as tk

LEVELS = {"site": ["A", "B", "C"], "sex": ["F", "M"]}


def processes():
    """A way to start processes that have the ledger already imported, where there is one."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["trialkit.enrollment.ledger"])
    return context


def factors_of(number):
    return {"site": "ABC"[number % 3], "sex": "FM"[number // 3 % 2]}


def enroll_and_report(path, numbers, pipe):
    """Enroll patients, and acknowledge each as a desk would show it."""
    with tk.Ledger.open(path) as ledger:
        for number in numbers:
            patient = ledger.enroll(f"P-{number}", factors_of(number))
            pipe.send((patient.patient_id, patient.number, patient.arm, patient.repeat))


def start_desk(path, numbers):
    """A process that enrolls these patients, and the pipe of its acknowledgements."""
    context = processes()
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=enroll_and_report, args=(path, numbers, theirs))
    process.start()
    theirs.close()
    return process, ours


def drain(pipe):
    """Every acknowledgement, until the process ends."""
    with pipe, contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            yield pipe.recv()


def survive_kills(path, kills):
    """Raise AssertionError unless the ledger keeps its word. Returns what was seen."""
    tk.Ledger.create(path, tk.HuHu(factors=["site", "sex"]), levels=LEVELS).close()
    acknowledged, mid_write, unacknowledged = {}, 0, 0
    for _ in range(kills):
        # Each desk starts by retrying the patient whom the last one may have left half done.
        process, pipe = start_desk(path, range(len(acknowledged), sys.maxsize))
        first = pipe.recv()
        time.sleep(random.uniform(0, 0.03))
        process.kill()
        process.join()
        mid_write += Path(f"{path}-journal").exists()
        for patient_id, number, arm, _ in itertools.chain([first], drain(pipe)):
            assert patient_id not in acknowledged
            acknowledged[patient_id] = (number, arm)
        with tk.Ledger.open(path) as ledger:
            recorded = {each.patient_id: (each.number, each.arm) for each in ledger.patients()}
        assert acknowledged.items() <= recorded.items(), "an allocation was lost or changed"
        assert len(recorded) - len(acknowledged) <= 1
        unacknowledged += len(recorded) - len(acknowledged)
    with tk.Ledger.open(path) as ledger:
        assert ledger.verify().patients == len(recorded)
    return len(acknowledged), mid_write, unacknowledged


if __name__ == "__main__":
    kills = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    with tempfile.TemporaryDirectory() as folder:
        patients, mid_write, unacknowledged = survive_kills(Path(folder, "trial.db"), kills)
    print(f"{kills} kills: {mid_write} during a write, {unacknowledged} between commit and reply.")
    print(f"All {patients:,} acknowledged allocations are intact, and the ledger verifies.")
