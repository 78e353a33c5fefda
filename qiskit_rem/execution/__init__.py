"""From experiments to paid jobs: planning, packing, submission and the calibration cache."""
