"""Sizes that the kernels and their callers must agree on."""

LANES = 16  # targets that one Lanczos run advances together
PANEL = 6  # matrix rows per pass: their accumulators fill most of the vector registers

REACH = 12  # the spline prefilter's taps fall below float32 precision beyond this
ROW = 16  # pixels filtered at once
BORDER = 2  # mirrored spline coefficients round each plane, so that sampling needs no edge cases
BLOCK = 512  # positions whose interpolation weights are kept for all planes
