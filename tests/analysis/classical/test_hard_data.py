"""Separation, collinearity, sparse strata and wrong options get an answer or a reason."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import trialkit as tk
from tests.analysis.classical.trials import from_counts, made_up

ANCOVA = tk.Ancova(outcome="y")
COX = tk.Cox(time="months", event="died")
COUNTS = tk.NegativeBinomial(outcome="attacks", follow_up="years")
TABLES = [tk.MantelHaenszel(outcome="cured"), tk.MiettinenNurminen(outcome="cured")]
MODELS = [ANCOVA, COX, COUNTS]


def fit(endpoint, data, **options):
    return tk.Analysis(endpoint=endpoint, treatment="arm", control="control", **options).fit(data)


def figures(result):
    return result.contrasts[["estimate", "se"]].to_numpy()


def without_events(data, rows):
    return data.assign(**{it: data[it].mask(rows, 0) for it in ("died", "attacks", "cured")})


@pytest.mark.parametrize("endpoint", MODELS)
def test_idle_covariates_are_set_aside_and_units_do_not_matter(endpoint):
    data = made_up().eval("twice = 2 * x1 - 1").eval("east = site == 'east'")
    data["far"] = 1e9 + 1e6 * data["x2"]
    result = fit(endpoint, data, strata="site", covariates=["x1", "twice", "east", "far"])
    assert result.selected == ("x1", "far")
    assert "collinear with others: 'twice'" in " ".join(result.notes)
    plain = fit(endpoint, data, strata="site", covariates=["x1", "x2"])
    assert figures(result) == pytest.approx(figures(plain))


@pytest.mark.parametrize("endpoint", MODELS)
def test_covariates_that_give_away_the_arm_are_named(endpoint):
    data = made_up().eval("mixed = x1 + (arm == 'dose1')")
    with pytest.raises(tk.TrialkitError, match="'x1', 'mixed' give away the arm"):
        fit(endpoint, data, covariates=["x1", "x2", "mixed"])


@pytest.mark.parametrize("endpoint", MODELS + TABLES)
def test_arms_that_share_no_stratum_are_refused(endpoint):
    with pytest.raises(tk.TrialkitError, match="No stratum has both"):
        fit(endpoint, made_up().eval("ward = arm == 'dose2'"), strata="ward")


@pytest.mark.parametrize("endpoint", MODELS + TABLES)
def test_a_stratum_of_one_patient_changes_nothing(endpoint):
    data = made_up()
    data.loc[2, "site"] = "alone"
    result, rest = (fit(endpoint, it, strata="site") for it in (data, data.drop(index=2)))
    assert result.arms["n"].sum() == len(data) and result.heterogeneity.p_value
    # That patient still bears on the dispersion.
    assert figures(result) == pytest.approx(figures(rest), rel=0.02 if endpoint is COUNTS else 1e-9)
    assert "Pooled" in str(fit(endpoint, data, strata="site", sparse_strata="pool"))


@pytest.mark.parametrize("endpoint", [COX, COUNTS])
@pytest.mark.parametrize("arms", [["control"], ["dose2"], ["control", "dose1", "dose2"]])
def test_an_arm_with_no_events_is_named(endpoint, arms):
    data = without_events(made_up(), made_up()["arm"].isin(arms))
    with pytest.raises(tk.TrialkitError, match="has no events"):
        fit(endpoint, data, strata="site", covariates="x1")


@pytest.mark.parametrize("endpoint", [COX, COUNTS])
def test_a_level_with_no_events_leaves_the_effect_of_the_other_patients(endpoint):
    data = without_events(made_up(), made_up()["site"] == "west")
    with pytest.warns(tk.TrialkitWarning, match="no finite coefficient for 'site=west'"):
        result = fit(endpoint, data, covariates=["site", "x1"])
    rest = fit(endpoint, data.query("site != 'west'"), covariates=["site", "x1"])
    assert figures(result) == pytest.approx(figures(rest), rel=1e-6)


def test_a_monotone_likelihood_is_refused():
    data = made_up()
    late = data.assign(months=data["months"] + 100 * (data["arm"] == "dose1"))
    with pytest.raises(tk.TrialkitError, match="no finite estimate for 'dose1'"):
        fit(COX, late)
    data["months"] += data["patient"] / 1000
    with pytest.raises(tk.TrialkitError, match="separate the patients"):
        fit(COX, data.assign(rank=data["months"].rank()), covariates="rank")


def test_underdispersed_counts_get_the_poisson_model():
    data = made_up().assign(attacks=np.random.default_rng(1).binomial(4, 0.5, 210), years=1)
    poisson = smf.glm("attacks ~ arm + x1", data, family=sm.families.Poisson()).fit(tol=1e-13)
    for variance in ("expected-information", "observed-information"):
        result = fit(COUNTS, data, covariates="x1", contrast="log-rate-ratio", variance=variance)
        assert figures(result) == pytest.approx(np.c_[poisson.params, poisson.bse][1:3])
        assert "the model is Poisson's" in result.notes[0] and not result.warnings
    working, plain = (
        fit(None, data, outcome="attacks", covariates="x1", adjuster=tk.GLM(family=family))
        for family in ("negative-binomial", "poisson")
    )
    assert figures(working) == pytest.approx(figures(plain)) and "is Poisson" in working.notes[0]


def test_the_negative_binomial_working_model_obeys_the_laws():
    tk.check_adjuster(tk.GLM(family="negative-binomial", interactions=True), outcome="count")


def test_too_many_terms_are_refused_or_doubted():
    with pytest.raises(tk.TrialkitError, match="too many for 6 patients"):
        fit(ANCOVA, made_up().groupby("arm").head(2), covariates=["x1", "x2", "x3"])
    with pytest.warns(tk.TrialkitWarning, match="dispersion is underestimated"):
        fit(COUNTS, made_up().eval("ward = patient % 40"), strata="ward")


def test_an_outcome_with_no_variation_is_refused():
    with pytest.raises(tk.TrialkitError, match="shows no variation"):
        fit(ANCOVA, made_up().assign(y=lambda it: 0.1 + (it["arm"] == "dose1") / 3), strata="site")


@pytest.mark.parametrize(
    ("events", "contrast"), [((0, 4), "risk-ratio"), ((9, 4), "odds-ratio"), ((9, 0), "difference")]
)
def test_mantel_haenszel_without_an_interval_still_gives_the_test(events, contrast):
    analysis = tk.Analysis(
        endpoint=tk.MantelHaenszel(outcome="y"), treatment="arm", contrast=contrast
    )
    with pytest.raises(tk.TrialkitError, match=r"chi-square is \d.*MiettinenNurminen"):
        analysis.fit(from_counts([events[0]], [9], [events[1]], [9]))


@pytest.mark.parametrize(
    ("endpoint", "options", "message"),
    [
        *((it, {"adjuster": "lasso"}, "takes no adjuster") for it in MODELS + TABLES),
        *((it, {"covariates": "x1"}, "takes no covariates") for it in TABLES),
        (ANCOVA, {"allocation": {"control": 1, "dose1": 1}}, "takes no allocation"),
        (
            tk.Ancova(outcome="y", margins="equal"),
            {"strata": "east", "covariates": "site"},
            "cannot have equal weights",
        ),
        (ANCOVA, {"variance": "small-sample"}, "Unknown variance"),
        (TABLES[1], {"contrast": "odds-ratio"}, "Unknown contrast"),
        (tk.MantelHaenszel(outcome="attacks"), {}, "yes or no.*event_value"),
        (tk.NegativeBinomial(outcome="y"), {}, "whole counts.*11.39"),
        (None, {"outcome": "x3", "adjuster": tk.GLM(family="negative-binomial")}, "whole counts"),
    ],
)
def test_what_cannot_apply_is_refused(endpoint, options, message):
    with pytest.raises(tk.TrialkitError, match=message):
        fit(endpoint, made_up().eval("east = site == 'east'"), **options)
