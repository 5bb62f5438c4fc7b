"""scikit-learn models as the plain data that JSON and TOML share, and back.

A model, splitter or kernel is {"name": its class, parameter: value}, with defaults left out. What
those formats lack is a table with one key, such as {"tuple": [0, 1]}. Anything else is marked as
"unsaved", so that it is on record but refused on loading.
"""

import functools
import importlib
import inspect
import math
import pickle
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from trialkit._fields import check_choice, check_keys
from trialkit._labels import quoted
from trialkit.errors import SpecificationError

# A spec names a class or a score, never a module, so reading one cannot run code from elsewhere.
_MODULES = (
    "linear_model ensemble tree neighbors svm kernel_ridge neural_network gaussian_process dummy "
    "pipeline preprocessing decomposition cross_decomposition feature_selection model_selection "
    "gaussian_process.kernels"
)
_SCORES = "chi2 f_classif f_regression r_regression mutual_info_classif mutual_info_regression"


class UnsavedPartError(SpecificationError):
    """A saved model had a part that plain data cannot hold."""


def is_splitter(value: Any) -> bool:
    return hasattr(value, "split") and hasattr(value, "get_n_splits")


@functools.cache
def _classes() -> dict[str, Any]:
    from sklearn.base import BaseEstimator
    from sklearn.gaussian_process.kernels import Kernel

    modules = [vars(importlib.import_module(f"sklearn.{name}")) for name in _MODULES.split()]
    return {
        name: value
        for module in modules
        for name, value in module.items()
        if inspect.isclass(value)
        and (issubclass(value, BaseEstimator | Kernel) or is_splitter(value))
    }


def _score(name: str) -> Any:
    check_choice("scikit-learn function", name, _SCORES.split())
    return getattr(importlib.import_module("sklearn.feature_selection"), name)


_TAGS: dict[str, Callable[[Any], Any]] = {
    "tuple": lambda items: tuple(map(model_from_plain, items)),
    "list": lambda items: list(map(model_from_plain, items)),
    "pairs": lambda pairs: {model_from_plain(key): model_from_plain(item) for key, item in pairs},
    "float": float,
    "none": lambda _: None,
    "function": _score,
}


def _is_tagged(table: Mapping[Any, Any]) -> bool:
    return len(table) == 1 and next(iter(table)) in _TAGS


def _is_step(items: Any) -> bool:
    """Whether these are a pipeline's name and model, which are saved as a list."""
    return len(items) == 2 and isinstance(items[0], str) and hasattr(items[1], "fit")


def _digest(value: Any) -> str:
    """Text that differs wherever two values do, even if they print alike."""
    import joblib

    try:
        return str(joblib.hash(value))
    except (pickle.PicklingError, TypeError, AttributeError):
        return f"{id(value):x}"


def _object_to_plain(value: Any) -> dict[str, Any]:
    if callable(value) and hasattr(value, "__name__"):
        name = value.__name__
        if name in _SCORES.split() and value is _score(name):
            return {"function": name}
        return {"name": name, "unsaved": _digest(value)}
    name = type(value).__name__
    known = _classes().get(name) is type(value)
    defaults = inspect.signature(type(value).__init__).parameters
    given = {}
    if hasattr(value, "get_params"):
        given = value.get_params(deep=False)
    elif known:
        # A repeated splitter keeps the arguments of the one that it repeats in `cvargs`.
        held = getattr(value, "cvargs", {}) | vars(value)
        given = {key: held[key] for key in defaults if key in held}
    changed = {
        key: model_to_plain(item)
        for key, item in given.items()
        if key not in defaults or repr(item) != repr(defaults[key].default)
    }
    return {"name": name, **changed} | ({} if known else {"unsaved": _digest(value)})


def model_to_plain(value: Any) -> Any:
    """A model, or one of its parameters, as plain data."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None:
        return {"none": True}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and key != "name" for key in value) and not _is_tagged(value):
            return {key: model_to_plain(item) for key, item in value.items()}
        pairs = ([model_to_plain(key), model_to_plain(item)] for key, item in value.items())
        return {"pairs": sorted(pairs, key=repr)}
    if isinstance(value, list | tuple | range) or hasattr(value, "to_list"):
        items = [model_to_plain(item) for item in value]
        if isinstance(value, tuple) == _is_step(list(value)):
            return items
        return {"tuple" if isinstance(value, tuple) else "list": items}
    return _object_to_plain(value)


def _object_from_plain(name: str, /, **options: Any) -> Any:
    if "unsaved" in options:
        raise UnsavedPartError(
            f"The model needs {quoted(name)}, which a saved specification cannot hold: it may name "
            "only scikit-learn's own models, splitters and kernels. Make this adjuster in Python."
        )
    classes = _classes()
    check_choice("scikit-learn model", name, classes)
    check_keys(options, inspect.signature(classes[name]).parameters, where=f"the model {name}")
    arguments = {key: model_from_plain(item) for key, item in options.items()}
    try:
        return classes[name](**arguments)
    except (TypeError, ValueError) as error:
        raise SpecificationError(f"The model {name} cannot be made: {error}.") from error


def model_from_plain(value: Any) -> Any:
    """The reverse of `model_to_plain`."""
    if isinstance(value, list):
        items = [model_from_plain(item) for item in value]
        return tuple(items) if _is_step(items) else items
    if not isinstance(value, Mapping):
        return value
    if "name" in value:
        return _object_from_plain(
            value["name"], **{str(key): item for key, item in value.items() if key != "name"}
        )
    if not _is_tagged(value):
        return {key: model_from_plain(item) for key, item in value.items()}
    ((tag, content),) = value.items()
    try:
        return _TAGS[tag](content)
    except SpecificationError:
        raise
    except (TypeError, ValueError) as error:
        raise SpecificationError(
            f"In the model, {tag} cannot be {quoted(content)}. Write, for example, "
            '{tuple = [0, 1]}, {pairs = [[0, 1], [1, 5]]} or {float = "inf"}.'
        ) from error
