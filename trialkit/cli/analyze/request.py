"""Carries out `trialkit analyze`: gathers the inputs, fits, prints, and writes the report."""

import contextlib
import functools
import hashlib
import sys
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from trialkit._extras import require
from trialkit._fields import check_keys, check_whole
from trialkit._labels import label_key, quoted
from trialkit.analysis.analyses import AnyAnalysis
from trialkit.analysis.results.result import Result, as_json_value
from trialkit.analysis.saving import analysis_from_dict, vary
from trialkit.cli import reading
from trialkit.cli.analyze.flags import adjuster_options, as_flags, speaking_in_flags
from trialkit.cli.console import show, show_json, tell
from trialkit.designs.protocol import Design
from trialkit.enrollment.ledger import Ledger
from trialkit.errors import DataError, SpecificationError, TrialkitError, TrialkitWarning
from trialkit.rerandomization import RandomizationTest, randomization_test
from trialkit.spec.levels import apply_levels
from trialkit.spec.sections import Spec, read_spec
from trialkit.tables.annotations import carry_over
from trialkit.tables.frames import PATIENT_IDS
from trialkit.tables.inputs import Inputs
from trialkit.tables.writer import check_writable, write_atomically

_CHANGED = "as changed on the command line"


def _tell_warnings(messages: Iterable[str]) -> None:
    for message in messages:
        tell(f"Warning: {as_flags(message)}")


@contextlib.contextmanager
def _collecting(messages: list[str]) -> Iterator[None]:
    """Keep warnings for the output. Before an error they are shown, as they may explain it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrialkitWarning)
        try:
            yield
        except TrialkitError:
            _tell_warnings(dict.fromkeys(str(warning.message) for warning in caught))
            raise
    messages += dict.fromkeys(str(warning.message) for warning in caught)


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@attrs.frozen(kw_only=True, slots=False)
class Request:
    """The command's flags, grouped."""

    source: dict[str, Any]  #: changes to [data]
    spec_path: Path | None
    options: dict[str, Any]
    adjust: str | None
    adjust_options: dict[str, Any]
    ledger: Path | None
    joining: dict[str, Any]
    replays: int | None
    seed: int | None
    report: Path | None
    overwrite: bool

    @functools.cached_property
    def spec(self) -> Spec:
        return read_spec(self.spec_path) if self.spec_path else Spec(Path(), {})

    @functools.cached_property
    def design(self) -> Design | None:
        if self.ledger:
            with Ledger.open(self.ledger) as ledger:
                return ledger.design
        return self.spec.design if "design" in self.spec.sections else None

    def _test_settings(self) -> dict[str, int] | None:
        with self.spec.section("randomization_test", required=False) as table:
            check_keys(table, ("replications", "seed"), where="the section")
            for key, value in table.items():
                check_whole(key, value, least=int(key == "replications"))
        if self.replays is None and "randomization_test" not in self.spec.sections:
            return None
        if self.design is None:
            raise SpecificationError(
                "A randomization test replays the design. Give --ledger, or a --spec with [design]."
            )
        flags = {"replications": self.replays, "seed": self.seed}
        return {"seed": 0} | table | {key: it for key, it in flags.items() if it is not None}

    def _analyses(self, seed_is_used: bool) -> tuple[dict[str, AnyAnalysis], str]:
        """The analyses by name, the primary first under ""; and the name of the one to show."""
        defaults: dict[str, Any] = {}
        if self.ledger and self.design:
            defaults = {"treatment": "arm", "strata": list(self.design.factors)}
        with self.spec.section("analysis", required=False) as table:
            base = defaults | table
        if self.ledger and {"where", "per_patient"} & set(base | self.options):
            base = {"patient": "patient_id"} | base
        spec = attrs.evolve(self.spec, sections=self.spec.sections | {"analysis": base})
        # A seed given for the replays must not change the prespecified analysis.
        seed = None if seed_is_used and table and not self.adjust else self.seed
        adjuster, seeded = adjuster_options(
            base.get("adjuster"), self.adjust, self.adjust_options, seed
        )
        if self.seed is not None and not (seeded or seed_is_used):
            raise SpecificationError("Nothing in this analysis is random. Leave out --seed.")
        changes = self.options | ({"adjuster": adjuster} if adjuster else {})
        options = vary(base, changes)
        status = "censor" if "censor" in options else "event"
        needed: tuple[str, ...] = (
            ("time", status) if {"time", status} & set(options) else ("outcome",)
        )
        needed = () if "endpoint" in options else needed
        lacking = [f"--{key}" for key in (*needed, "treatment") if key not in options]
        if lacking and (changes or not table):
            raise SpecificationError(
                f"Give {' and '.join(lacking)}, or a --spec with an [analysis] section."
            )
        if not table:
            return {"": analysis_from_dict(options)}, ""
        analyses = {"": spec.analysis, **spec.supporting}
        if changes and (changed := analysis_from_dict(options)) != analyses[""]:
            return {**(analyses if self.report else {}), _CHANGED: changed}, _CHANGED
        return analyses, ""

    def _source(self, name: str) -> Inputs:
        with self.spec.section("data", required=False) as table:
            if "file" not in table | self.source:
                raise SpecificationError(
                    "Name the file of data, or a --spec with a [data] section."
                )
        with reading.speaking_in_flags():
            return self.spec.source(None if name in ("", _CHANGED) else name, **self.source)

    def _tables(self, analyses: dict[str, AnyAnalysis]) -> dict[str, pd.DataFrame]:
        """Each analysis's table. A file is read once, so that a ledger records one reading."""
        keys = {name: repr((self._source(name), it.patient)) for name, it in analyses.items()}
        read: dict[str, pd.DataFrame] = {}
        for name, key in keys.items():
            if key not in read:
                users = [analyses[other] for other in keys if keys[other] == key]
                read[key] = self._table(self._source(name), users)
        return {name: read[key] for name, key in keys.items()}

    def _table(self, source: Inputs, analyses: list[AnyAnalysis]) -> pd.DataFrame:
        if not self.ledger:
            with reading.speaking_in_flags():
                frame = source.read(analyses[0].patient)
            return apply_levels(self.spec, frame) if "levels" in self.spec.sections else frame
        # As numbers, the IDs 1.1 and 1.10 would be one patient.
        ids = self.joining.get("id_column", "patient_id")
        for analysis in analyses:
            if label_key(analysis.patient or "patient_id") != "patient_id":
                raise SpecificationError(
                    "With --ledger the patients are the ledger's. Leave out patient, and name the "
                    "data's IDs with --id-column."
                )

        def with_ids(it: Inputs) -> Inputs:
            options = attrs.evolve(it.options, text=[*it.options.text, ids])
            return attrs.evolve(it, options=options, join=it.join and with_ids(it.join))

        try:
            with reading.speaking_in_flags():
                frame = with_ids(source).read(ids)
        except TrialkitError as error:
            if f"--text names {quoted(ids)}" not in str(error):
                raise
            raise DataError(
                f"{' or '.join(map(str, source.files))} has no column {quoted(ids)}. "
                "Name its patient IDs with --id-column."
            ) from error
        is_long = any(it.where or it.per_patient for it in analyses)
        with Ledger.open(self.ledger) as ledger:
            joined = ledger.join(frame, **self.joining, several_rows=is_long)
        # Messages then name a patient, not a place in the order of enrollment.
        joined = joined.set_axis(pd.Index(joined["patient_id"].tolist(), name=PATIENT_IDS))
        return carry_over(joined, frame)

    def _check(self, analyses: dict[str, AnyAnalysis]) -> None:
        if self.joining and not self.ledger:
            raise SpecificationError("--id-column and --reason apply only with --ledger.")
        if self.ledger and any(label_key(it.treatment) != "arm" for it in analyses.values()):
            raise SpecificationError(
                "With --ledger the arms are the ledger's. Leave out treatment."
            )
        if not self.report:
            if self.overwrite:
                raise SpecificationError("--overwrite applies only with --report.")
            return
        require("matplotlib", extra="plots", purpose="The report")
        for path in self._inputs(analyses):
            if self.report.exists() and path.exists() and self.report.samefile(path):
                raise SpecificationError(f"{self.report} is an input. Choose another --report.")
        check_writable(self.report, overwrite=self.overwrite)

    def _inputs(self, analyses: Iterable[str]) -> list[Path]:
        files = [path for name in analyses for path in self._source(name).files]
        return [path for path in dict.fromkeys((*files, self.spec_path, self.ledger)) if path]

    def _fit(self, name: str, analysis: AnyAnalysis, frame: pd.DataFrame) -> Result:
        try:
            return analysis.fit(frame, design=self.design)
        except TrialkitError as error:
            if name in ("", _CHANGED):
                raise
            raise error.within(f"In [supporting.{name}]") from error

    def _write_report(
        self,
        results: dict[str, Result],
        frame: pd.DataFrame,
        test: RandomizationTest | None,
        messages: list[str],
    ) -> None:
        from trialkit.reporting.report import render_report

        assert self.report
        files = [path for path in self._inputs(results) if path != self.ledger]
        sources = [(f"SHA-256 of {path.name}", _sha256(path)) for path in files]
        if self.ledger:
            with Ledger.open(self.ledger) as ledger:
                sources.append((f"Digest of {self.ledger.name}", ledger.verify().digest))
        origin = "on the command line"
        if "analysis" in self.spec.sections:
            origin = f"in {self.spec.path.name}"
        page = render_report(
            results[""],
            frame,
            supporting={name: result for name, result in results.items() if name},
            design=self.design,
            test=test,
            warnings=messages,
            sources=[("Primary analysis", f"as specified {origin}"), *sources],
        )
        write_atomically(self.report, page, overwrite=self.overwrite)
        tell(f"Wrote {self.report}")

    def run(self, *, as_json: bool) -> None:
        messages: list[str] = []
        with _collecting(messages), speaking_in_flags("analysis" not in self.spec.sections):
            settings = self._test_settings()
            analyses, shown = self._analyses(seed_is_used=settings is not None)
            self._check(analyses)
            tables = self._tables(analyses)
            results = {name: self._fit(name, it, tables[name]) for name, it in analyses.items()}
            tests = {
                name: randomization_test(self.design, analyses[name], tables[name], **settings)
                for name in ({shown, ""} & set(analyses))
                if settings and self.design
            }
        # A result lists its own warnings, which someone at a terminal need not read twice.
        on_screen = results[shown].warnings if sys.stdout.isatty() and not as_json else ()
        _tell_warnings(message for message in messages if message not in on_screen)
        if self.report:
            self._write_report(results, tables[""], tests.get(""), messages)
        supporting = {} if shown else {name: it for name, it in results.items() if name}
        if as_json:
            extras = {
                "supporting": {name: result.to_dict() for name, result in supporting.items()},
                "randomization_test": as_json_value(tests.get(shown)),
                "warnings": messages,
            }
            show_json(results[shown].to_dict() | extras)
            return
        parts = [str(results[shown])]
        parts += [textwrap.fill(str(tests[shown]), 96)] if tests else []
        parts += [f"=== Supporting analysis: {name} ===\n\n{it}" for name, it in supporting.items()]
        if supporting or shown:
            heading = f"The analysis {shown}" if shown else "Primary analysis"
            parts.insert(0, f"=== {heading} ===")
        show("\n\n".join(parts))
