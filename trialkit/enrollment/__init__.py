"""Enrolling real patients: the ledger, lists made in advance, and who may use the service."""
