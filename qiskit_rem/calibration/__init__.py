"""Calibration states, the calibration record, fits and diagnostics."""
