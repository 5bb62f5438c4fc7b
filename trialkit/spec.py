"""`trial.toml`: one description of a trial for its whole life."""

import contextlib
import os
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs

from trialkit._fields import check_keys
from trialkit.designs.protocol import Design
from trialkit.designs.registry import design_from_dict
from trialkit.errors import SpecificationError

FORMAT = 1
_SECTIONS = ("format", "trial", "design", "levels", "analysis", "supporting", "simulation")


@attrs.frozen
class Spec:
    """The contents of a `trial.toml`. Each section is checked when it is first used."""

    path: Path
    sections: dict[str, Any]

    @contextlib.contextmanager
    def section(self, name: str, *, required: bool = True) -> Iterator[dict[str, Any]]:
        """One table of the file. Errors raised while it is in use name the file and the table."""
        if required and name not in self.sections:
            raise SpecificationError(f"{self.path} has no [{name}] section. Add one.")
        table = self.sections.get(name, {})
        if not isinstance(table, dict):
            raise SpecificationError(f"In {self.path}, {name} must be a section headed [{name}].")
        try:
            yield table
        except SpecificationError as error:
            raise SpecificationError(f"In [{name}] of {self.path}: {error}") from error

    @property
    def design(self) -> Design:
        """The design in `[design]`."""
        with self.section("design") as table:
            return design_from_dict(table)


def read_spec(path: str | os.PathLike[str]) -> Spec:
    """Read a `trial.toml`."""
    path = Path(path)
    sections = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    check_keys(sections, _SECTIONS, where=str(path))
    return Spec(path, sections)
