"""Trials simulated from a population, to judge designs and analyses."""
