"""A model gives the same result on each run, and after it has been saved."""

import itertools
import json
import tomllib

import numpy as np
import pytest
import tomli_w
from sklearn import linear_model
from sklearn.ensemble import RandomForestRegressor, StackingRegressor
from sklearn.feature_selection import SelectKBest, f_regression, mutual_info_regression
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel
from sklearn.linear_model import LassoCV, LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, KFold, RepeatedKFold, ShuffleSplit
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler
from sklearn.tree import ExtraTreeRegressor

import trialkit as tk
from tests.analysis.strategies import analysis, figures, trial

DATA = trial().eval("y = y > 3")
STEPS = [("scale", "passthrough"), ("fit", Ridge())]
MODELS = {
    "splitter": LassoCV(cv=KFold(3, shuffle=True)),
    "repeated splitter": RidgeCV(
        np.geomspace(1, 300, 6), cv=RepeatedKFold(n_splits=2, n_repeats=1)
    ),
    "nested splitter": StackingRegressor([("one", Ridge())], cv=KFold(2, shuffle=True)),
    "grid": GridSearchCV(
        Pipeline(STEPS),
        {"scale": ["passthrough", MinMaxScaler()], "fit": [ExtraTreeRegressor()]},
        cv=ShuffleSplit(1),
    ),
    "tuple": make_pipeline(MinMaxScaler((0, 5)), Ridge(30)),
    "integer keys": LogisticRegression(class_weight={0: 1, 1: 9}),
    "none": RandomForestRegressor(2, max_features=None),
    "kernel": GaussianProcessRegressor(
        Matern(2, (1, 9), nu=np.inf) + WhiteKernel(), optimizer=None
    ),
    "score": make_pipeline(SelectKBest(f_regression, k=2), Ridge()),
    "random score": make_pipeline(SelectKBest(mutual_info_regression, k=2), Ridge()),
}


def crossed(model):
    return analysis(adjuster=tk.CrossFit(model, seed=1, folds=2))


def reloaded(original):
    saved = tk.analysis_to_dict(original)
    texts = json.loads(json.dumps(saved, allow_nan=False)), tomllib.loads(tomli_w.dumps(saved))
    return [tk.analysis_from_dict(it) for it in texts]


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_saved_model_refits_to_the_same_result(model):
    original = crossed(model)
    result = original.fit(DATA)
    from_result = tk.analysis_from_dict(json.loads(result.to_json())["specification"])
    assert from_result == original
    for copy in reloaded(original):
        assert copy == original
        assert np.array_equal(figures(copy.fit(DATA)), figures(result))


def test_seeding_leaves_a_chosen_seed_and_the_specification_alone():
    unseeded, same, other = (
        crossed(LassoCV(cv=KFold(3, shuffle=True, random_state=state))) for state in (None, 1, 2)
    )
    assert unseeded.fit(DATA).se == same.fit(DATA).se != other.fit(DATA).se
    assert unseeded.adjuster.model.cv.random_state is None


class Lasso(linear_model.Lasso):
    """Not scikit-learn's, though it has the name."""


UNSAVED = [
    Lasso(),
    Ridge(random_state=np.random.RandomState(1)),
    Ridge(random_state=np.random.RandomState(2)),
    make_pipeline(FunctionTransformer(np.tanh), Ridge()),
    make_pipeline(FunctionTransformer(lambda x: x), Ridge()),
    make_pipeline(FunctionTransformer(lambda x: x**2), Ridge()),
]


@pytest.mark.parametrize("model", UNSAVED, ids=range(len(UNSAVED)))
def test_what_cannot_be_saved_is_refused_on_loading(model):
    with pytest.raises(tk.TrialkitError, match=r"cannot hold.*Make this adjuster in Python"):
        reloaded(crossed(model))


def test_such_a_model_can_still_be_checked():
    assert tk.check_adjuster(tk.CrossFit(UNSAVED[3], folds=2)) is None


def test_models_that_differ_are_not_equal():
    models = [
        *MODELS.values(),
        *UNSAVED,
        linear_model.Lasso(),
        LassoCV(cv=KFold(4, shuffle=True)),
        LassoCV(cv=repr(KFold(3, shuffle=True))),
        make_pipeline(MinMaxScaler([0, 5]), Ridge(30)),
        LogisticRegression(class_weight={"0": 1, "1": 9}),
        RandomForestRegressor(2),
        GaussianProcessRegressor(RBF(1.0001)),
        GaussianProcessRegressor(RBF(1.0002)),
    ]
    adjusters = [tk.CrossFit(model) for model in models]
    assert adjusters == [tk.CrossFit(model) for model in models]
    assert all(one != other for one, other in itertools.combinations(adjusters, 2))


def test_the_first_releases_form_still_loads():
    steps = [["trees", {"name": "RandomForestRegressor", "max_features": None, "max_depth": 3}]]
    model = Pipeline([("trees", RandomForestRegressor(max_features=None, max_depth=3))])
    assert tk.CrossFit({"name": "Pipeline", "steps": steps}) == tk.CrossFit(model)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"function": "fetch_openml"}, "Unknown scikit-learn function"),
        ({"function": "math.sqrt"}, "Unknown scikit-learn function"),
        ({"tuple": [{"name": "pathlib.Path"}]}, "Unknown scikit-learn model"),
        ({"name": "KFold", "n_splits": 1}, "KFold cannot be made"),
        ({"pairs": [1, 2]}, "pairs cannot be"),
    ],
)
def test_a_mistaken_part_is_explained(value, message):
    with pytest.raises(tk.TrialkitError, match=message):
        tk.CrossFit({"name": "LassoCV", "cv": value})


def test_splits_that_can_be_used_only_once_are_refused():
    with pytest.raises(tk.TrialkitError, match="give the splitter itself"):
        tk.CrossFit(LassoCV(cv=KFold().split(DATA)))
