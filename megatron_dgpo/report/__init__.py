"""Builds the HTML report from the folders of runs and evaluations."""
