"""Information criteria, residual checks, calibration and sampling design."""
