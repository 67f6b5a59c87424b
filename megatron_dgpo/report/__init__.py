"""The HTML page, made afterwards from the folders of runs and evaluations."""
