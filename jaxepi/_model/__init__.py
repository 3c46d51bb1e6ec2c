"""What a model is: flows, forcings, pulses and parameters."""
