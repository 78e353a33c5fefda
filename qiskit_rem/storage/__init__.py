"""Saving and loading, and the readers of files from other tools."""
