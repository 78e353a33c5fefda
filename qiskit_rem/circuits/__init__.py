"""What circuits measure, the flip layer, and calibration circuits."""
