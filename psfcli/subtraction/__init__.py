"""From a zone's frames to their residuals: KLIP, LOCI and their direct twins."""
