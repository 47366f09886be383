"""Keeps a run in a file, and opens the files of every earlier release."""
