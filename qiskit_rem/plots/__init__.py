"""Figures. matplotlib is optional, and imported on first use."""
