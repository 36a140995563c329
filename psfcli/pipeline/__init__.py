"""Settings in, product out: what the command line, batches and Python users all call."""
