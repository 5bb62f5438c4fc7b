"""What programs can rely on, as lines of `key: value`.

At a release, `python -m tests.surface.listing` stores its lines in `releases/VERSION.txt`.

A key is a thing, or a thing and then one word for a part of it, such as an argument. A value ends
in "required" if a caller must supply that part.
"""

import contextlib
import enum
import inspect
import io
import json
import re
import tempfile
from pathlib import Path
from pkgutil import resolve_name

import attrs
import typer
from fastapi.routing import iter_route_contexts

import trialkit as tk
from trialkit._registry import Registry
from trialkit.cli.app import app, main
from trialkit.enrollment.access.accounts import Accounts
from trialkit.web.app import create_app

ROOT = Path(__file__).parents[2]
RELEASES = Path(__file__).with_name("releases")
SPECIAL_METHODS = {"__enter__", "__exit__", "__call__", "__getitem__", "__iter__", "__len__"}


def _ours(thing):
    return (getattr(thing, "__module__", None) or "").partition(".")[0] == "trialkit"


def _arguments(path, function, skip=0):
    for place, it in enumerate(list(inspect.signature(function).parameters.values())[skip:], 1):
        if it.kind in (it.VAR_POSITIONAL, it.VAR_KEYWORD):
            yield f"{path} {'*' if it.kind is it.VAR_POSITIONAL else '**'}", "any number"
            continue
        kind = {it.POSITIONAL_ONLY: f"position {place}", it.KEYWORD_ONLY: "keyword"}
        default = "computed default" if it.default is attrs.NOTHING else f"default {it.default!r}"
        need = "required" if it.default is it.empty else default
        yield f"{path} {it.name}", f"{kind.get(it.kind, f'position {place} or keyword')}, {need}"


def _members(path, cls):
    names = set()
    for base in filter(_ours, cls.__mro__):
        names |= {*vars(base), *inspect.get_annotations(base)}
    for name in sorted(name for name in names if name[0] != "_" or name in SPECIAL_METHODS):
        member, key = inspect.getattr_static(cls, name, None), f"{path}.{name}"
        if isinstance(member, classmethod | staticmethod):
            yield key, "class method"
            yield from _arguments(key, getattr(cls, name))
        elif inspect.isfunction(member):
            yield key, "method"
            if name not in SPECIAL_METHODS:
                yield from _arguments(key, member, skip=1)
        else:
            yield key, "attribute"
        # Users' own classes implement a protocol, so it cannot gain a member either.
        if getattr(cls, "_is_protocol", False):
            yield f"{path} .{name}", "required"


def describe(path, thing, *, made_by_users=True):
    """The lines of one module, class, function or value."""
    if inspect.ismodule(thing):
        yield path, "module"
        for name, member in sorted(vars(thing).items()):
            if name[0] != "_" and (_ours(member) or name in getattr(thing, "__all__", ())):
                yield from describe(f"{path}.{name}", member)
    elif inspect.isclass(thing):
        yield path, "class"
        if issubclass(thing, BaseException):
            for base in thing.__mro__[1:-2]:
                yield f"{path} ({base.__name__})", "base class"
        elif made_by_users and not getattr(thing, "_is_protocol", False):
            yield from _arguments(path, thing)
        yield from _members(path, thing)
    elif callable(thing):
        yield path, "function"
        yield from _arguments(path, thing)
    else:
        yield path, "attribute"


def _names():
    for name in sorted({*tk.__all__, "__version__"}):
        # A ledger comes from Ledger.create or Ledger.open.
        yield from describe(f"trialkit.{name}", getattr(tk, name), made_by_users=name != "Ledger")


def _longer_paths():
    """The classes that users are handed: where the manual has them, and where a release had."""
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    paths = set(re.findall(r"^::: (\S+)", manual, re.MULTILINE))
    for release in RELEASES.glob("*.txt"):
        paths |= {key for key, value in read(release).items() if value == "class"}
    for path in sorted(paths):
        if path.count(".") > 1 and not path.startswith("trialkit.errors."):
            try:
                thing = resolve_name(path)
            except (ImportError, AttributeError):
                continue  # Its lines are then reported as gone.
            yield from describe(path, thing, made_by_users=False)


def _registries():
    for name in sorted(name for name in tk.__all__ if name.startswith("register_")):
        beside = vars(inspect.getmodule(getattr(tk, name))).values()
        (registry,) = (it for it in beside if isinstance(it, Registry))
        yield f"entry-point group {registry._group}", name
        for entry, cls in sorted(registry._classes.items()):
            if _ours(cls):
                yield f"{name.removeprefix('register_')} {entry}", cls.__name__


def commands(path, command):
    """The lines of a command and of those under it."""
    yield path, "command"
    place = 0
    for it in command.params:
        default = getattr(it.default, "value", it.default)
        need = "required" if it.required else f"default {default!r}"
        if it.param_type_name == "argument":
            place += 1
            # Brackets only mark an argument as optional in the help.
            label = (it.metavar or it.name.upper()).strip("[].")
            spellings, kind = [f"<{place}>"], f"argument {label}"
        else:
            spellings, kind = (
                it.opts + it.secondary_opts,
                "switch" if it.is_flag else "takes a value",
            )
        for spelling in spellings:
            yield f"{path} {spelling}", f"{kind}, {need}"
            if it.multiple or it.nargs == -1:
                yield f"{path} {spelling} ...", "repeatable"
            if isinstance(it.default, enum.Enum):
                for choice in type(it.default):
                    yield f"{path} {spelling} {choice.value}", "choice"
    for name, under in sorted(getattr(command, "commands", {}).items()):
        yield from commands(f"{path} {name}", under)


def _keys(path, value):
    if isinstance(value, list):
        for item in value:
            yield from _keys(f"{path}[]", item)
    elif isinstance(value, dict):
        for key, item in value.items():
            # These two are named only where they have been loaded.
            if key not in ("numba", "skglm"):
                yield f"{path}.{key}", "key"
                yield from _keys(f"{path}.{key}", item)


def _printed_json():
    data, spec = ROOT / "tests" / "reference" / "trial.csv", Path(__file__).with_name("trial.toml")
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        main(["analyze", str(data), "--spec", str(spec), "--format", "json"])
    yield from _keys("analyze JSON ", json.loads(printed.getvalue()))


def _service():
    with (
        tempfile.TemporaryDirectory() as folder,
        tk.Ledger.create(Path(folder, "trial.db"), tk.SimpleRandomization()) as ledger,
        contextlib.closing(Accounts.of(ledger)) as accounts,
    ):
        for route in iter_route_contexts(create_app(accounts, secure=False).routes):
            for method in sorted(route.methods):
                yield f"route {route.path} {method}", "served"


def current():
    """The lines of this checkout, as a dictionary."""
    command_line = commands("$ trialkit", typer.main.get_command(app))
    parts = (_names(), _longer_paths(), _registries(), command_line, _printed_json(), _service())
    return {key: value for part in parts for key, value in part}


def read(path):
    return dict(line.split(": ", 1) for line in path.read_text(encoding="utf-8").splitlines())


def breaks(released, now):
    """The differences that would stop a program written for the release."""
    found = []
    for key, was in released.items():
        if key not in now:
            found.append(f"{key} is gone")
        elif now[key] != was:
            relaxed = was.endswith(", required") and now[key].startswith(was[: -len("required")])
            if not relaxed:
                found.append(f"{key} was '{was}', and is '{now[key]}'")
    for key, value in now.items():
        if (
            key not in released
            and value.endswith("required")
            and key.rpartition(" ")[0] in released
        ):
            found.append(f"{key} is new, and required")
    return found


if __name__ == "__main__":
    lines = [f"{key}: {value}\n" for key, value in current().items()]
    # A release's listing is never rewritten.
    with (RELEASES / f"{tk.__version__}.txt").open("x", encoding="utf-8", newline="\n") as file:
        file.writelines(lines)
