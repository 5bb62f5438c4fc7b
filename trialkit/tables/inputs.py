"""Where an analysis's table comes from: a file, how to read it, and a second file to join."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from trialkit import _fields
from trialkit._registry import argument_names
from trialkit.errors import SpecificationError, from_spec, option
from trialkit.tables.joining import join_patients
from trialkit.tables.options import Options
from trialkit.tables.reader import open_table


def as_table(value: Any, name: str) -> dict[str, Any]:
    """A file may be given by its name alone, or as a table with options."""
    if not isinstance(value, str | Mapping):
        raise _fields.refuse(name, 'a file\'s name, or a table such as { file = "a.csv" }', value)
    return {"file": value} if isinstance(value, str) else dict(value)


def codes_for_any_file(missing_codes: Any) -> list[Any]:
    """The codes that are not tied to a column, and so hold in a trial's other files too."""
    return [code for code in _fields.as_tuple(missing_codes) if not isinstance(code, Mapping)]


@attrs.frozen(kw_only=True)
class Inputs:
    """The `[data]` of a `trial.toml`."""

    file: Path | pd.DataFrame  #: a frame, if the caller has read the file
    options: Options
    join: "Inputs | None" = None
    unmatched: str = attrs.field(default="warn", validator=_fields.one_of("warn", "keep", "drop"))

    @classmethod
    def of(cls, table: Mapping[str, Any], *, may_join: bool = True) -> "Inputs":
        """From a section's keys."""
        own = ("file", "join", "unmatched") if may_join else ("file",)
        _fields.check_keys(table, (*own, *argument_names(Options)), where="the data")
        if not isinstance(file := table.get("file"), str | Path | pd.DataFrame):
            raise SpecificationError('Name the file, as in file = "export.csv".')
        options = Options(**{key: value for key, value in table.items() if key not in own})
        if isinstance(file, pd.DataFrame) and options != Options():
            raise SpecificationError(
                "Reading options cannot apply to a data frame. Give its file, or leave them out."
            )
        join = None
        if "join" in table:
            codes = codes_for_any_file(options.missing_codes)
            second = {"missing_codes": codes} | as_table(table["join"], "join")
            join = cls.of(second, may_join=False)
        elif "unmatched" in table:
            raise SpecificationError(
                f"{option('unmatched', None)} applies only with a second table: give "
                f"{option('join')}"
            )
        unmatched = table.get("unmatched", "warn")
        file = Path(file) if isinstance(file, str) else file
        return cls(file=file, options=options, join=join, unmatched=unmatched)

    @property
    def files(self) -> list[Path]:
        own = [self.file] if isinstance(self.file, Path) else []
        return own + (self.join.files if self.join else [])

    def with_text(self, column: str) -> "Inputs":
        """The same, with a column of each file kept as text."""
        options = attrs.evolve(self.options, text=[*self.options.text, column])
        return attrs.evolve(self, options=options, join=self.join and self.join.with_text(column))

    def read(self, patient: str | Sequence[str] | None) -> pd.DataFrame:
        """The table, with rows numbered as in its file."""
        if self.join and not patient:
            raise SpecificationError(
                f"To join a second table, name the ID in both with {option('patient')}"
            )
        try:
            file = self.file
            frame = open_table(file, self.options).frame if isinstance(file, Path) else file
        except SpecificationError as error:
            if not self.join:
                raise
            raise error.followed_by(
                "For a column of the second table, give the option in a spec, under [data.join]."
            ) from error
        if not (self.join and patient):
            return frame
        with from_spec():  # Only a spec gives the second table options of its own.
            second = self.join.read(None)
        return join_patients(frame, second, patient=patient, unmatched=self.unmatched)
