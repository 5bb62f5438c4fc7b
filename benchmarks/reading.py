"""Are time and memory linear in the size of a table, and is a refusal quick?

Run `python benchmarks/reading.py`, with `--full` for 1,000,000 rows. Each file is read in a fresh
process. The exit code is 1 if four times the cells take more than six times the time or memory.
"""

import argparse
import importlib
import multiprocessing
import sys
import tempfile
import time
import tracemalloc
import zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from trialkit import TrialkitError, read_table

GROWTH = 4
MOST_RATIO = 6


def trial(rows, columns):
    """An ID, a site, an arm and measurements, of which one in fifty is missing."""
    rng = np.random.default_rng(0)
    values = rng.normal(50, 10, (rows, columns - 3)).round(4)
    values[rng.random(values.shape) < 0.02] = np.nan
    labels = {
        "id": [f"{number:07}" for number in range(rows)],
        "site": rng.choice(["NA", "EU", "Asia"], rows),
        "arm": rng.integers(2, size=rows),
    }
    return pd.concat([pd.DataFrame(labels), pd.DataFrame(values).add_prefix("x")], axis=1)


def seconds(read, path):
    start = time.process_time()
    read(path)
    return time.process_time() - start


def measure(path):
    """The seconds and the peak bytes of one reading."""
    for library in ("pyarrow.parquet", "python_calamine"):
        importlib.import_module(library)
    status = Path("/proc/self/status")
    if not status.exists():
        # Only Python's own memory can be seen here, and watching it slows the reading.
        taken = seconds(read_table, path)
        tracemalloc.start()
        read_table(path)
        return taken, tracemalloc.get_traced_memory()[1]

    def high_water():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])

    before = high_water()
    return seconds(read_table, path), high_water() - before


def refuse(path):
    try:
        read_table(path)
    except TrialkitError:
        return
    raise AssertionError(f"{path} was not refused")


def bomb(path):
    """A workbook of a few megabytes that unpacks to 2 GiB."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
        with archive.open("xl/worksheets/sheet1.xml", "w", force_zip64=True) as part:
            for _ in range(2**7):
                part.write(b" " * 2**24)
    return path


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    rows = 1_000_000 if parser.parse_args().full else 100_000
    cases = [
        ("long.csv", (rows // GROWTH, 25), (rows, 25)),
        ("wide.csv", (500, rows // 50 // GROWTH), (500, rows // 50)),
        ("long.parquet", (rows // GROWTH, 25), (rows, 25)),
        ("long.xlsx", (2_500, 25), (2_500 * GROWTH, 25)),
    ]
    writers = {".csv": "to_csv", ".parquet": "to_parquet", ".xlsx": "to_excel"}
    fresh = {"mp_context": multiprocessing.get_context("spawn"), "max_tasks_per_child": 1}
    linear = True
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, **fresh) as pool:
        for name, small, large in cases:
            path, costs = Path(folder, name), []
            for shape in (small, large):
                getattr(trial(*shape), writers[path.suffix])(path, index=False)
                costs.append(pool.submit(measure, path).result())
            time_ratio, memory_ratio = np.divide(costs[1], costs[0])
            linear &= max(time_ratio, memory_ratio) <= MOST_RATIO
            print(
                f"{name}, {large[0]:,} x {large[1]:,}: {costs[1][0]:.1f} s and "
                f"{costs[1][1] / 2**20:,.0f} MiB; {time_ratio:.1f} and {memory_ratio:.1f} times "
                f"those of 1/{GROWTH} of the cells",
                flush=True,
            )
        refusal = seconds(refuse, bomb(Path(folder, "bomb.xlsx")))
        print(f"A workbook that unpacks to 2 GiB is refused in {refusal:.3f} s")
    return 0 if linear else 1


if __name__ == "__main__":
    sys.exit(main())
