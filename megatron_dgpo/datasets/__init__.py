"""From the files that people have to a list of problems."""
