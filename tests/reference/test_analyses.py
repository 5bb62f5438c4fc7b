"""Every analysis against the values that R gave for it. See README.md."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import trialkit as tk

HERE = Path(__file__).parent
CASES = {
    name: case
    for file in ("analyses.json", "curves.json", "classical.json")
    for name, case in json.loads((HERE / file).read_text(encoding="utf-8")).items()
}


@pytest.mark.parametrize("name", CASES)
def test_the_result_is_that_of_r(name):
    case = CASES[name]
    data = pd.read_csv(HERE / case["file"])
    data = data[data["arm"].isin(case["arms"]) & ~data["patient"].isin(case["without"])]
    result = tk.analysis_from_dict(case["analysis"]).fit(data)
    assert case["expected"]
    for attribute, columns in case["expected"].items():
        part = getattr(result, attribute)
        for column, values in columns.items():
            found = part[column] if isinstance(part, pd.DataFrame) else getattr(part, column)
            expected = np.array(values, dtype=float, ndmin=1)
            assert np.array(found, dtype=float, ndmin=1) == pytest.approx(
                expected, rel=1e-7, abs=0
            ), f"{attribute}, {column}, from {case['source']}"
