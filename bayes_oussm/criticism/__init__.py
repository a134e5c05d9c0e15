"""What needs several fits or the priors: criteria, cross-validation and calibration."""
