"""Specifications as data: classes by name, and instances to and from plain dictionaries."""

import json
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import attrs

from trialkit._fields import check_choice, check_keys
from trialkit._labels import listing, plain, quoted
from trialkit.errors import ConformanceError, SpecificationError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

Kind = TypeVar("Kind")
Class = TypeVar("Class", bound=type)


def _arguments(cls: type) -> list["attrs.Attribute[Any]"]:
    return [field for field in attrs.fields(cls) if field.init]


def argument_names(cls: type) -> list[str]:
    return [field.alias or field.name for field in _arguments(cls)]


def to_plain(value: Any) -> Any:
    """A value in the types that JSON and TOML share."""
    if isinstance(value, Mapping):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, str):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else plain(value)


def options_of(instance: Any) -> dict[str, Any]:
    """The arguments that rebuild an attrs instance. None is left out, as TOML has no null.

    A field with a `to_plain` function in its metadata is converted by that function.
    """
    options = {}
    for field in _arguments(type(instance)):
        value = getattr(instance, field.name)
        if value is not None:
            options[field.alias or field.name] = field.metadata.get("to_plain", to_plain)(value)
    return options


def build(cls: type[Kind], options: Mapping[str, Any], *, where: str) -> Kind:
    """Make an attrs instance, with a clear error for an unknown or a missing key."""
    fields = {field.alias or field.name: field for field in _arguments(cls)}
    check_keys(options, fields, where=where)
    missing = [
        key
        for key, field in fields.items()
        if field.default is attrs.NOTHING and key not in options
    ]
    if missing:
        raise SpecificationError(f"Add {listing(missing)} to {where}.")
    return cls(**options)


class Registry(Generic[Kind]):
    """The classes of one kind, by name. Other packages add theirs by entry point."""

    def __init__(self, noun: str, entry_point_group: str, methods: tuple[str, ...]) -> None:
        self._noun = noun
        self._group = entry_point_group
        self._methods = methods
        self._classes: dict[str, type[Kind]] = {}

    def register(self, name: str) -> Callable[[Class], Class]:
        if not isinstance(name, str) or not name.strip():
            raise SpecificationError(f'Name the {self._noun}: @register_{self._noun}("my-name").')

        def decorate(cls: Class) -> Class:
            lacking = [method for method in self._methods if not hasattr(cls, method)]
            if lacking:
                raise SpecificationError(f"{cls.__name__} needs the methods {listing(lacking)}.")
            if "__attrs_attrs__" not in vars(cls):
                raise SpecificationError(
                    f"Put @attrs.frozen(kw_only=True) on {cls.__name__}, below the registration, "
                    "so that its parameters can be saved."
                )
            known = self._classes.get(name, cls)
            # A notebook cell that is run again defines the same class anew.
            if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
                raise SpecificationError(
                    f"The {self._noun} name {quoted(name)} belongs to "
                    f"{known.__module__}.{known.__qualname__}. Choose another."
                )
            self._classes[name] = cls
            return cls

        return decorate

    def _entry_points(self) -> dict[str, "EntryPoint"]:
        from importlib.metadata import entry_points

        return {point.name: point for point in entry_points(group=self._group)}

    def names(self) -> list[str]:
        return sorted({*self._classes, *self._entry_points()})

    def get(self, name: str) -> type[Kind]:
        if not isinstance(name, str) or name not in self._classes:
            check_choice(self._noun, name, self.names())
            point = self._entry_points()[name]
            try:
                loaded = point.load()
            except Exception as error:
                raise SpecificationError(
                    f"The {self._noun} {quoted(name)} could not be loaded from {point.value}: "
                    f"{error}. Reinstall the package that provides it."
                ) from error
            self.register(name)(loaded)
        return self._classes[name]

    def name_of(self, instance: object) -> str | None:
        """The registered name of an instance's class, if it has one."""
        cls = type(instance)
        for name, known in self._classes.items():
            if (known.__module__, known.__qualname__) == (cls.__module__, cls.__qualname__):
                return name
        for name, point in self._entry_points().items():
            if point.attr == cls.__qualname__ and self.get(name) is cls:
                return name
        return None

    def make(self, name: str, options: Mapping[str, Any]) -> Kind:
        return build(self.get(name), options, where=f"the {self._noun} {quoted(name)}")

    def from_dict(self, description: Mapping[str, Any]) -> Kind:
        if not isinstance(description, Mapping) or "name" not in description:
            raise SpecificationError(
                f"The {self._noun} needs the key 'name': one of {listing(self.names(), most=20)}."
            )
        options = dict(description)
        return self.make(options.pop("name"), options)

    def from_plain(self, description: str | Mapping[str, Any]) -> Kind:
        """From a name alone, or a dictionary."""
        return self.from_dict(
            {"name": description} if isinstance(description, str) else description
        )

    def record(self, instance: Kind) -> dict[str, Any]:
        """As `to_dict`, but one that is not registered is described, and cannot be rebuilt."""
        if self.name_of(instance) is None:
            return {"name": type(instance).__qualname__, "repr": repr(instance)}
        return self.to_dict(instance)

    def check_round_trip(self, instance: Kind) -> None:
        """Refuse an instance that would not come back from a spec or a ledger as it is."""
        name = type(instance).__name__
        try:
            saved = json.dumps(self.to_dict(instance))
        except TypeError as error:
            raise ConformanceError(
                f"{name} has a parameter that cannot be saved ({error}). Use text, numbers and "
                "lists."
            ) from error
        if self.from_dict(json.loads(saved)) != instance:
            raise ConformanceError(
                f"{name} changes when it is saved as JSON and loaded. Give list parameters "
                "converter=tuple."
            )

    def to_dict(self, instance: Kind) -> dict[str, Any]:
        name = self.name_of(instance)
        if name is None:
            raise SpecificationError(
                f"{type(instance).__name__} is not a registered {self._noun}. "
                f'Decorate its class with @trialkit.register_{self._noun}("some-name").'
            )
        return {"name": name, **options_of(instance)}
