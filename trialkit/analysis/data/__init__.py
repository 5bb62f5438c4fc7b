"""From a user's table to a coded trial: which rows, what their values mean, and the strata."""
