"""The papers' experiments and the calibration studies, one command each."""
