"""From scores and adjustment vectors to effects, intervals and tests."""
