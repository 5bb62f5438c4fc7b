import pytest

import trialkit as tk
from trialkit.errors import SpecificationError

ANALYSIS = '[analysis]\noutcome = "y"\ntreatment = "arm"\n'
EFRON = '[design]\nname = "efron"\n'


def refusal(tmp_path, text):
    (tmp_path / "trial.toml").write_text(text)
    with pytest.raises(SpecificationError) as caught:
        getattr(tk.read_spec(tmp_path / "trial.toml"), "analysis" if "y" in text else "design")
    return str(caught.value)


@pytest.mark.parametrize(
    "text",
    [
        ANALYSIS + 'confidence = "0.95"',
        ANALYSIS + 'null = "-1"',
        ANALYSIS + 'allocation = { a = "1", b = "2" }',
        ANALYSIS + 'adjuster = { name = "lasso", seed = "1" }',
        EFRON + 'ratio = ["1", "2"]',
        EFRON + 'p = "0.8"',
        'format = "1"',
    ],
)
def test_a_quoted_number_is_called_text(tmp_path, text):
    assert "is text and not a number. Remove them." in refusal(tmp_path, text)


def test_a_quoted_decimal_comma(tmp_path):
    assert "decimal point for the comma" in refusal(tmp_path, EFRON + 'p = "0,8"')


def test_a_quoted_truth_value_is_called_text(tmp_path):
    text = ANALYSIS + 'adjuster = { name = "ols", by_stratum = "true" }'
    assert "'true' is text and not a truth value" in refusal(tmp_path, text)


@pytest.mark.parametrize("line", ['arms = ["1"]', 'p = "high"', "p = 2"])
def test_quotation_marks_are_not_blamed_for_other_faults(tmp_path, line):
    assert "is text" not in refusal(tmp_path, EFRON + line)
