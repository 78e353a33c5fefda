"""Unbiased expectation values and their error bars."""
