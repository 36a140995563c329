"""Sorting and medians, for kernels. No value may be NaN."""

from psfcli.backend.kernels.simd import F32, helper


@helper
def sort(values: F32, count: int) -> None:
    """In place, for a few."""
    for end in range(1, count):
        value = values[end]
        place = end
        while place and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value


@helper
def select(values: F32, count: int, rank: int) -> float:
    """The one that sorting would put at `rank`. They are reordered."""
    low, high = 0, count
    while high - low > 1:
        pivot = values[(low + high) // 2]
        split = low
        for place in range(low, high):  # without a branch, which would be mispredicted
            value = values[place]
            values[place] = values[split]
            values[split] = value
            split += value < pivot
        if split == low:  # the pivot is the least, and may be one of many
            for place in range(low, high):
                value = values[place]
                values[place] = values[split]
                values[split] = value
                split += not value > pivot
            if rank < split:
                return pivot
        if rank < split:
            high = split
        else:
            low = split
    return values[rank]


@helper
def median(values: F32, count: int) -> float:
    """Of at least one. They are reordered."""
    upper = select(values, count, count // 2)
    if count % 2:
        return upper
    lower = values[0]
    for place in range(count // 2):
        lower = max(lower, values[place])
    return (lower + upper) / 2
