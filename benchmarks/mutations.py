"""Put deliberate errors into a copy of the package, and check that the tests catch each.

python benchmarks/mutations.py [WORD]

With WORD, only the errors whose names contain it. The copy has no ../shared beside it. An error's
place is a piece of source that occurs once in the package, so files can move; if that code is
rewritten, change the piece here.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

ROOT = Path(__file__).parents[1]
ANALYSES = "tests/reference/test_analyses.py"
DESIGNS = "tests/reference/test_designs.py"


class Mutation(NamedTuple):
    """Within `place`, `right` becomes `wrong`."""

    name: str
    place: str
    right: str
    wrong: str

    @property
    def tests(self):
        return DESIGNS if self.name.startswith("design") else ANALYSES


# fmt: off
MUTATIONS = [Mutation(*row) for row in [
    ("estimator: the adjustment has the wrong sign",
     "trial.y_means - (trial.x_gaps() * beta)", " - ", " + "),
    ("estimator: strata are weighted equally",
     "(self.stratum_shares * self.means).sum(axis=-2)", "self.stratum_shares * self.means",
     "self.means / self.means.shape[-2]"),
    ("estimator: a GLM ignores interactions",
     "in_arm.T] if self.interactions else [x]", "self.interactions", "False"),
    ("estimator: a Poisson model has no offset",
     "y[live], np.log(exposure[live])", "np.log", "0 * np.log"),
    ("estimator: a rate takes follow-up as fixed",
     "(counts - rate * follow_up) / time", "follow_up", "time"),
    ("estimator: a fixed penalty is in the wrong unit",
     "np.array([self.lam / y_scale])", " / y_scale", ""),
    ("variance: the spread between strata is halved",
     "_spread_of_strata(moments, shares / total)", "/ total", "/ total / 2"),
    ("variance: the target allocation is ignored",
     "/ total if allocation is None else allocation", "allocation is None", "True"),
    ("variance: df-adjusted is off by one",
     "count - moments.fitted - 1", " - 1", ""),
    ("variance: predictions are not held out",
     "moments.sizes, moments.held_out_scatter", "held_out_", ""),
    ("variance: the strata's sampling error is counted twice",
     "~matched * (1 - counted)", "counted", "0 * counted"),
    ("variance: fitted coefficients cost no df",
     "moments.known - 1) * (1 - used)", " * (1 - used)", ""),
    ("variance: matched pairs divide by n",
     "weights * units / (units - 1)", "units - 1", "units"),
    ("variance: a risk gets one event and no non-event",
     "(seen * sizes + 1) / (sizes + 2)", "+ 2", "+ 1"),
    ("contrast: the odds have the slope of a risk",
     "1 / (safe * (1 - safe))", " * (1 - safe)", ""),
    ("contrast: a margin has the wrong sign",
     "(effects.estimate - settings.null_value) / effects.se", " - ", " + "),
    ("contrast: a one-sided bound has a two-sided level",
     '/ 2 if alternative == "two-sided" else confidence', 'alternative == "two-sided"', "True"),
    ("contrast: Holm's rule is Bonferroni's",
     "p_value[order] * np.arange(len(order), 0, -1)", "np.arange(len(order), 0, -1)", "len(order)"),
    ("contrast: Hotelling's T² is not rescaled",
     "wald * (typical - count + 1) / (typical * count)", " - count + 1", ""),
    ("contrast: the Welch-James correction lacks a term",
     "count + 2 * noise - 6 * noise / (count + 2)", " - 6 * noise / (count + 2)", ""),
    ("log-rank: the adjustment has the wrong sign",
     "float(explained[1] - explained[0])", "[1] - explained[0]", "[0] - explained[1]"),
    ("log-rank: the hazard ratio alone is adjusted the wrong way",
     "risk.solve(explained.score)", "explained", "-explained"),
    ("log-rank: the variance saved assumes equal arms",
     "share * (1 - share) * spread", "share * (1 - share)", "0.25"),
    ("log-rank: ties are ignored in the test",
     "risk.information(0, for_test=True)", "True", "False"),
    ("log-rank: the hazard ratio is adjusted at the null",
     "_explained(pair, risk, crude, self.notes)", "crude", "0"),
    ("log-rank: Kaplan-Meier is Nelson-Aalen",
     "np.cumprod(1 - self.ended / self.at_risk,", "cumprod(1 - self.ended / self.at_risk,",
     "exp(-np.cumsum(self.ended / self.at_risk),"),
    ("design: the most imbalanced arm is favoured",
     "scores <= scores.min(axis=1, keepdims=True) + _ROUNDING",
     "<= scores.min(axis=1, keepdims=True) +", ">= scores.max(axis=1, keepdims=True) -"),
    ("design: minimization ignores its weights",
     "_weighted_mean(self.weights, scores)", "self.weights", "(1,) * len(scores)"),
    ("design: Hu-Hu swaps two weights",
     "(self.overall_weight, self.stratum_weight, *",
     "overall_weight, self.stratum_weight", "stratum_weight, self.overall_weight"),
    ("design: every block has the first size",
     "patient.spare * len(per_arm)", "len(per_arm)", "0"),
    ("design: the big stick passes its bound",
     "keepdims=True) < self.bound", "<", "<="),
    ("design: Wei's urn starts empty",
     "self.alpha + self.beta * (", "self.alpha + ", ""),
    ("design: the adjustable coin ignores its power",
     "** -float(self.a)", "self.a", "1"),
    ("design: Atkinson's weights are not squared",
     "[(1 - lean) ** 2, (1 + lean) ** 2]", "(1 - lean) ** 2, (1 + lean) ** 2",
     "abs(1 - lean), abs(1 + lean)"),
    ("design: the ratio is reversed",
     "for part in design.ratio])", "design.ratio", "design.ratio[::-1]"),
]]
# fmt: on


def locate(mutation, checkout):
    """The one file that holds a mutation's place."""
    found = [
        path
        for path in (checkout / "trialkit").rglob("*.py")
        for _ in range(path.read_text(encoding="utf-8").count(mutation.place))
    ]
    if len(found) != 1:
        sys.exit(f"{mutation.name}: {mutation.place!r} is in the package {len(found)} times.")
    if mutation.place.count(mutation.right) != 1:
        sys.exit(f"{mutation.name}: {mutation.right!r} must occur once in its place.")
    return found[0]


def run(checkout, *arguments):
    # Without bytecode, no run can be given an earlier run's code.
    settings = os.environ | {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=checkout, env=settings, capture_output=True, text=True)


def first_failure(checkout, *tests):
    """The first test that does not pass, and its message; or None."""
    report = checkout / "report.xml"
    report.unlink(missing_ok=True)
    done = run(checkout, "-m", "pytest", "-x", "-q", f"--junitxml={report}", *tests)
    if done.returncode not in (0, 1):
        sys.exit(f"The tests did not run:\n{done.stdout}{done.stderr}")
    for case in ElementTree.parse(report).iter("testcase"):
        for problem in case:
            if problem.tag in ("failure", "error", "skipped"):
                return case.get("name"), problem.get("message")
    return None


def verdict(mutation, checkout):
    """Whether an assertion caught the error, and what happened in words."""
    path = locate(mutation, checkout)
    source = path.read_text(encoding="utf-8")
    changed = mutation.place.replace(mutation.right, mutation.wrong)
    path.write_text(source.replace(mutation.place, changed), encoding="utf-8")
    failure = first_failure(checkout, mutation.tests)
    path.write_text(source, encoding="utf-8")
    if failure is None:
        return False, "MISSED"
    test, message = failure
    if not message.startswith(("AssertionError", "assert ")):
        return False, f"CRASHED, which shows nothing: {message}"
    return True, f"caught by {test[test.index('[') :]}"


def main(word=""):
    chosen = [mutation for mutation in MUTATIONS if word in mutation.name]
    if not chosen:
        sys.exit(f"No error's name contains {word!r}.")
    with tempfile.TemporaryDirectory() as folder:
        checkout = Path(folder).resolve() / "checkout"
        for name in ("trialkit", "tests"):
            shutil.copytree(ROOT / name, checkout / name, ignore=shutil.ignore_patterns("*.pyc"))
        shutil.copy(ROOT / "pyproject.toml", checkout)
        for mutation in chosen:
            locate(mutation, checkout)
        imported = run(checkout, "-c", "import trialkit; print(trialkit.__file__)").stdout
        if not Path(imported.strip()).is_relative_to(checkout):
            sys.exit(f"The copy is not what Python imports: {imported}")
        if failure := first_failure(checkout, *sorted({mutation.tests for mutation in chosen})):
            sys.exit(f"Without any error, {failure[0]} does not pass: {failure[1]}")
        caught = 0
        for mutation in chosen:
            was_caught, words = verdict(mutation, checkout)
            caught += was_caught
            print(f"{mutation.name}: {words}", flush=True)
    print(f"{caught} of {len(chosen)} errors were caught.")
    sys.exit(caught < len(chosen))


if __name__ == "__main__":
    main(*sys.argv[1:])
