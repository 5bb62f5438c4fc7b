"""scikit-learn models as plain data, and as fresh, seeded copies."""

import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from trialkit._fields import check_choice, check_keys, refuse
from trialkit._labels import plain, quoted
from trialkit.errors import DataError, SpecificationError, TrialkitError

# A spec names a class, never a module, so reading one cannot run code from elsewhere.
_MODULES = (
    "linear_model ensemble tree neighbors svm kernel_ridge neural_network gaussian_process dummy "
    "pipeline preprocessing decomposition cross_decomposition feature_selection model_selection"
)


def _classes() -> dict[str, Any]:
    from sklearn.base import BaseEstimator

    modules = [vars(importlib.import_module(f"sklearn.{name}")) for name in _MODULES.split()]
    return {
        name: value
        for module in modules
        for name, value in module.items()
        if inspect.isclass(value) and issubclass(value, BaseEstimator)
    }


def model_to_plain(value: Any) -> Any:
    """A model as {"name": its class, parameter: value}, with defaults left out."""
    if hasattr(value, "get_params"):
        defaults = inspect.signature(type(value).__init__).parameters
        changed = {
            key: item
            for key, item in value.get_params(deep=False).items()
            if key not in defaults or repr(item) != repr(defaults[key].default)
        }
        return {"name": type(value).__name__, **model_to_plain(changed)}
    if isinstance(value, Mapping):
        return {key: model_to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return [model_to_plain(item) for item in value]
    value = plain(value)
    return value if isinstance(value, str | int | float | None) else repr(value)


def _from_plain(value: Any) -> Any:
    if isinstance(value, list):
        items = [_from_plain(item) for item in value]
        is_step = len(items) == 2 and isinstance(items[0], str) and hasattr(items[1], "fit")
        return tuple(items) if is_step else items
    if not isinstance(value, Mapping) or "name" not in value:
        return value
    options, classes = dict(value), _classes()
    name = options.pop("name")
    check_choice("scikit-learn model", name, classes)
    check_keys(options, inspect.signature(classes[name]).parameters, where=f"the model {name}")
    try:
        return classes[name](**{key: _from_plain(item) for key, item in options.items()})
    except TypeError as error:
        raise SpecificationError(f"The model {name} cannot be made: {error}.") from error


def as_model(value: Any) -> Any:
    """A private, unfitted copy of a model, which may be given by its name or as a dictionary."""
    from sklearn.base import clone

    model = _from_plain({"name": value} if isinstance(value, str) else value)
    if isinstance(model, type) or not all(hasattr(model, it) for it in ("fit", "get_params")):
        raise refuse("model", "a scikit-learn model, such as RandomForestRegressor()", value)
    return clone(model)


def fit_copy(model: Any, seed: int, x: Any, y: Any, where: str) -> Any:
    """Fit a copy of `model`, seeded wherever the user left a random state open."""
    from sklearn.base import clone

    unseeded = [
        key
        for key, value in model.get_params().items()
        if key.endswith("random_state") and value is None
    ]
    try:
        return clone(model).set_params(**dict.fromkeys(unseeded, seed % 2**32)).fit(x, y)
    except (ValueError, TypeError) as error:
        raise model_failure(model, error, where) from error


def model_failure(model: Any, error: Exception, where: str) -> TrialkitError:
    return DataError(
        f"The model {quoted(type(model).__name__)} failed in {where}: {error} "
        "Change its parameters, or choose another."
    )
