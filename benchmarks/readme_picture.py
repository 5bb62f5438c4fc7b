"""Draw docs/images/gain.png: what adjustment gains in the Peru trial, and in trials like it."""

from pathlib import Path

import attrs
from matplotlib.figure import Figure

import trialkit as tk

data = tk.datasets.load_peru_iron()
plain = tk.Analysis(
    outcome="gradesq34", treatment="treatment", control="placebo", strata="class_level"
)
lasso = attrs.evolve(
    plain, covariates=["gradesq1", "age_months", "male", "*_base"], adjuster="lasso"
)
analyses, colours = (
    {"Unadjusted": plain, "Lasso": lasso},
    {"Unadjusted": "#777777", "Lasso": "#0072B2"},
)
study = tk.simulate(
    tk.population_from_trial(data, lasso, effect=0.3),
    [100, 200, 300, 400, 500, 600],
    tk.StratifiedBlock(factors="class_level", arms=["placebo", "physician"]),
    analyses,
    replications=500,
    seed=1,
)

figure = Figure(figsize=(9, 3.1), layout="constrained")
left, right = figure.subplots(1, 2)
for at, (name, analysis) in enumerate(analyses.items()):
    effects, style = analysis.fit(data).contrasts, {"color": colours[name], "label": name}
    lines = [0.3 * at - 0.15, 0.3 * at + 0.85]
    left.errorbar(
        effects["estimate"], lines, xerr=effects.eval("ci_high - estimate"), fmt="o", **style
    )
    power = study.summary[study.summary["analysis"] == name]
    right.plot(power["n"], power["power"], marker="o", **style)
left.axvline(0, color="black", linewidth=0.6)
left.set_yticks([0, 1], effects.index)
left.set(
    title="The Peru iron trial",
    xlabel="Effect on grades against placebo (95% CI)",
    ylim=(1.6, -0.6),
)
right.axhline(0.8, color="black", linewidth=0.6, linestyle="--")
right.set(
    title="Simulated trials like it, effect 0.3", xlabel="Pupils", ylabel="Power", ylim=(0, 1)
)
right.legend(frameon=False, loc="lower right")
for axes in (left, right):
    axes.spines[["top", "right"]].set_visible(False)
figure.savefig(
    Path(__file__).parents[1] / "docs" / "images" / "gain.png", dpi=110, metadata={"Software": None}
)
