"""Readout noise for simulators."""
