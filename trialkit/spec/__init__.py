"""`trial.toml`: one description of a trial for its whole life."""
