import importlib.metadata
import json
import tomllib

import pytest

import trialkit as tk


def test_every_design_is_listed_with_a_summary(cli):
    listed = json.loads(cli("designs", "--format", "json").out)
    assert [entry["name"] for entry in listed] == tk.design_names()
    assert "Pocock–Simon minimization" in cli("designs").out


@pytest.mark.parametrize("name", tk.design_names())
def test_each_snippet_is_a_working_design(cli, name):
    described = json.loads(cli("designs", name, "--format", "json").out)
    assert described["toml"] in cli("designs", name).out
    design = tk.design_from_dict(tomllib.loads(described["toml"])["design"])
    documented = {entry["name"] for entry in described["parameters"] if entry["description"]}
    assert documented >= tk.design_to_dict(design).keys() - {"name"}


def test_a_broken_plug_in_does_not_break_the_list(cli, monkeypatch):
    point = importlib.metadata.EntryPoint("broken", "no_such_module:Coin", "trialkit.designs")
    monkeypatch.setattr(importlib.metadata, "entry_points", lambda group: [point])
    listed = cli("designs")
    assert listed.code == 0
    assert "no_such_module" in listed.out
    assert "stratified-block" in listed.out
    assert cli("designs", "broken").code == 1
