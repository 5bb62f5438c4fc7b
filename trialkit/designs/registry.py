"""Designs by name, and to and from plain dictionaries."""

from collections.abc import Callable, Mapping
from typing import Any

from trialkit._registry import Class, Registry
from trialkit.designs.protocol import Design

DESIGNS: Registry[Design] = Registry(
    "design", "trialkit.designs", methods=("start", "probabilities", "update")
)


def register_design(name: str) -> Callable[[Class], Class]:
    """Class decorator that makes a design known by `name` to specs, ledgers and commands.

    An installed package can do the same through the entry-point group `trialkit.designs`.
    """
    return DESIGNS.register(name)


def design_names() -> list[str]:
    """The names of all designs, including those of other installed packages."""
    return DESIGNS.names()


def make_design(name: str, **options: Any) -> Design:
    """Make a design from its name and parameters.

    Examples
    --------
    >>> make_design("efron", factors=["site"], p=0.75).p
    0.75
    """
    return DESIGNS.make(name, options)


def design_to_dict(design: Design) -> dict[str, Any]:
    """A design's name and every parameter, in the form of `[design]` in `trial.toml`."""
    return DESIGNS.to_dict(design)


def design_from_dict(description: Mapping[str, Any]) -> Design:
    """The inverse of `design_to_dict`."""
    return DESIGNS.from_dict(description)
