"""Sizes that the kernels and their callers must agree on."""

LANES = 16  # targets that one Lanczos run advances together
PANEL = 6  # matrix rows per pass: their accumulators fill most of the vector registers
BRIGHT_COLUMNS = 4  # likewise, columns of the matrix's float64 part
EXCLUDED_COLUMNS = 8  # and excluded frames that are taken out of a vector together

TILE = 4  # rows that are multiplied, or sums that are formed, at once
STRETCH = 32  # pixels that are summed at once; TILE such sums fill half the registers of AVX-512

HEIGHT = 8  # rows of a tile of a float32 matrix product
WIDTH = 32  # and its columns
ZERO_ROWS = 3  # round a matched filter, so that four rows of its result need no edge cases
BLOCKS = 3  # along each side of a Hotelling patch
SHRINKAGE_FACTOR = 0.5  # of the estimate that is best for the covariance itself, not its inverse
LEAST_SHRINKAGE = 1e-4  # keeps the matrix invertible
MOST_SHRINKAGE = 0.999  # keeps the ridge finite

EXPOSURE_LANES = 8  # exposures whose spline coefficients lie side by side, to be rescaled together
REACH = 15  # pixels; the spline's prefilter has fallen below float32's precision there
ROW = 16  # pixels filtered at once
BORDER = 2  # mirrored spline coefficients round each image, so that sampling needs no edge cases
ON_PIXEL = 1e-4  # a position this close to a pixel's centre does not depend on its neighbours

# Bad pixels.
WINDOW = 5  # pixels across the square in which one is judged, and from which it is filled
# A parabola through the inner and outer rings, whose usual squared radii are 1.5 and 5.
EXTRAPOLATION = 1.5 / (5 - 1.5)
IGNORED = 3  # the highest and lowest neighbours, which may be the rest of a cosmic ray
MOST_MISSING = 10  # of a window: the two rows beyond the edge of a gap
SLOPE = 1  # of the range: the excess that a slope leaves where a window lacks one side
FIRST_SIEVE = 0.7  # of the threshold; the plain measure is quick, but a bad neighbour lowers it
LEVEL_SAMPLING = 4  # every so many rows and columns give a frame's own level of noise
PIXEL_ROUNDING = 1e-5  # of the brightest value: in noise-free frames, less is no damage
# A bad pixel is isolated if few of its neighbours are bad, and so many of 24 in its window good.
# A block of 2 x 2 or a thin line passes, but not a border or the corner of a large gap.
MOST_BAD_NEIGHBOURS = (3, 1, 0)  # inside the frame, on an edge, and in a corner
GOOD_IN_WINDOW = 17

# The fit of a pattern to a frame.
OUTLIER = 2  # times the usual misfit, at which a point has half its weight
LONG_TAILS = 1.15  # the mean misfit over what the median would give for Gaussian noise
REWEIGHTINGS = 3
MISFIT_SAMPLING = 7  # every so many points give that median
LEAST_POINTS = 20
LEAST_DETERMINANT = 1e-12  # of the product of the normal matrix's diagonal
