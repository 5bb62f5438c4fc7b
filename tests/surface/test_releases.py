"""Whatever a release offered is still there. Additions are free."""

from typing import Protocol

import pytest
import typer

from tests.surface import listing


def test_programs_written_for_any_release_keep_working():
    releases, now = sorted(listing.RELEASES.glob("*.txt")), listing.current()
    assert releases
    found = [
        f"{path.stem}: {it}" for path in releases for it in listing.breaks(listing.read(path), now)
    ]
    assert not found, "\n".join(found)


def breaks(before, after):
    return listing.breaks(dict(listing.describe("it", before)), dict(listing.describe("it", after)))


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (lambda a, b=1, c=2, *, d, e=None: 0, None),
        (lambda a=None, b=1, *, d=None: 0, None),
        (lambda a, *, d: 0, "it b is gone"),
        (lambda a, b=2, *, d: 0, "default 2"),
        (lambda a, b, *, d: 0, "it b was"),
        (lambda a, c=2, b=1, *, d: 0, "position 3"),
        (lambda a, *, b=1, d: 0, "is 'keyword, default 1'"),
        (lambda a, /, b=1, *, d: 0, "is 'position 1, required'"),
        (lambda a, b=1, *, d, e: 0, "it e is new, and required"),
    ],
)
def test_an_argument_may_be_added_or_made_optional_and_nothing_else(later, message):
    found = breaks(lambda a, b=1, *, d: 0, later)
    assert [message in it for it in found] == ([True] if message else [])


def ours(*bases, **members):
    return type("It", bases, {"__module__": "trialkit.anywhere", **members})


def test_an_attribute_may_become_a_property_or_be_inherited_but_not_go():
    before = ours(__annotations__={"size": int})
    assert not breaks(before, ours(size=property(len), more=1))
    assert not breaks(before, ours(before))
    assert breaks(before, ours()) == ["it.size is gone"]
    assert breaks(before, ours(size=lambda self: 1)) == ["it.size was 'attribute', and is 'method'"]


def test_an_error_keeps_its_bases_and_a_protocol_its_members():
    assert breaks(ours(ValueError), ours(Exception)) == ["it (ValueError) is gone"]

    class Before(Protocol):
        __module__ = "trialkit.anywhere"

    class After(Before, Protocol):
        __module__ = "trialkit.anywhere"
        size: int

    assert breaks(Before, After) == ["it .size is new, and required"]


def test_a_command_may_gain_only_optional_flags():
    def lines(function):
        app = typer.Typer(add_completion=False)
        app.command()(function)
        return dict(listing.commands("$ it", typer.main.get_command(app)))

    before = lines(lambda data, seed=0: 0)
    assert not listing.breaks(before, lines(lambda data, seed=0, more="": 0))
    assert listing.breaks(before, lines(lambda data: 0)) == ["$ it --seed is gone"]
    assert listing.breaks(before, lines(lambda data, more, seed=0: 0)) == [
        "$ it <2> is new, and required"
    ]
