"""Sizes past which input is refused before anything is allocated. All are far above real use."""

FILES = 200_000
HDUS = 200_000  # in one file
HEADER_CARDS = 200_000
FRAME_SIDE = 16_384
PLANES = 5_000_000  # in one run
CUBE_BYTES = 2 * 10**12  # as float32, in one run
TABLE_BYTES = 64 * 10**6
YAML_BYTES = 4 * 10**6
YAML_NODES = 200_000  # with aliases expanded
JOBS = 10_000
