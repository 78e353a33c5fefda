"""Packed bitstrings, the readers of counts, and the two kinds of result."""
