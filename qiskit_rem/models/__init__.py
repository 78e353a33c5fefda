"""Noise models: what a device reads, given what was prepared."""
