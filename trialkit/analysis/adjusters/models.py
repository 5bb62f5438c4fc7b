"""Fresh, seeded copies of scikit-learn models."""

import functools
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from trialkit._fields import refuse
from trialkit._labels import quoted
from trialkit.analysis.adjusters.saved_models import is_splitter, model_from_plain
from trialkit.errors import DataError, SpecificationError, TrialkitError

#: scikit-learn's parameters that can single out a column.
# A forest draws columns by position, so putting them in another order would change a seed's result.
_ALIKE = (
    "numpy",
    *(f"sklearn.{it}" for it in "linear_model pipeline preprocessing model_selection".split()),
)
_BY_POSITION = "categories func knots n_bins precompute"


def as_model(value: Any) -> Any:
    """A private, unfitted copy of a model, which may be given by its name or as a dictionary."""
    from sklearn.base import clone

    model = model_from_plain({"name": value} if isinstance(value, str) else value)
    if isinstance(model, type) or not all(hasattr(model, it) for it in ("fit", "get_params")):
        raise refuse("model", "a scikit-learn model, such as RandomForestRegressor()", value)
    try:
        return clone(model)
    except TypeError as error:
        raise SpecificationError(
            f"The model {quoted(type(model).__name__)} cannot be copied: {error}. For cv, give "
            "the splitter itself, and not its splits."
        ) from error


def _is_model(value: Any) -> bool:
    return hasattr(value, "get_params") and not isinstance(value, type)


def _parts(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Everything in a model, at any depth and in any search's grid, with its parameter's name."""
    yield name, value
    if _is_model(value):
        value = value.get_params(deep=False)
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _parts(item, str(key).rpartition("__")[2])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _parts(item, name)


def treats_columns_alike(model: Any) -> bool:
    """Whether a model is linear, and known to refer to no column by its position."""
    for name, part in _parts(model):
        if _is_model(part) or callable(part):
            if not (getattr(part, "__module__", None) or "").startswith(_ALIKE):
                return False
        elif name in _BY_POSITION.split() and not (part is None or np.isscalar(part)):
            return False
    return True


def _is_unseeded_function(value: Any) -> bool:
    if not (inspect.isfunction(value) or isinstance(value, functools.partial)):
        return False
    try:
        return inspect.signature(value).parameters["random_state"].default is None
    except (KeyError, ValueError):
        return False


def _seed(model: Any, seed: int) -> None:
    for _, part in list(_parts(model)):
        if is_splitter(part) and getattr(part, "random_state", seed) is None:
            part.random_state = seed
        for key, value in part.get_params(deep=False).items() if _is_model(part) else ():
            if key.endswith("random_state") and value is None:
                part.set_params(**{key: seed})
            elif _is_unseeded_function(value):
                part.set_params(**{key: functools.partial(value, random_state=seed)})


def fit_copy(model: Any, seed: int, x: Any, y: Any, where: str) -> Any:
    """Fit a copy of `model`, seeded wherever the user left a random state open."""
    from sklearn.base import clone

    try:
        copy = clone(model)
        _seed(copy, seed % 2**32)
        return copy.fit(x, y)
    except (ValueError, TypeError) as error:
        raise model_failure(model, error, where) from error


def model_failure(model: Any, error: Exception, where: str) -> TrialkitError:
    return DataError(
        f"The model {quoted(type(model).__name__)} failed in {where}: {error} "
        "Change its parameters, or choose another."
    )
