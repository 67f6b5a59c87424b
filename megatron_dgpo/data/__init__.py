"""Reads data files into problems, and tokenizes the problems into prompts."""
