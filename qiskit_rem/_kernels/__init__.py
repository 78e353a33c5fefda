"""Compiled loops on plain arrays. Importing a module here imports numba, so do it late."""
