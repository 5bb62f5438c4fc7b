"""`trialkit analyze`."""
