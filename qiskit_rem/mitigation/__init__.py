"""Mitigation methods and expectation values, on packed bitstrings."""
