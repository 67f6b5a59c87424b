"""`dgpo report` builds an HTML page from the folders of runs and evaluations."""
