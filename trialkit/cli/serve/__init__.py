"""`trialkit serve`, and the commands for its users and tokens."""
