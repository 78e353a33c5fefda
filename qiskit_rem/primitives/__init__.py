"""Everything that talks to a sampler: calibration runs, the wrappers and their jobs."""
