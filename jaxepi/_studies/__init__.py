"""Studies built on the analyses: fitting, control, sensitivity and sweeps."""
