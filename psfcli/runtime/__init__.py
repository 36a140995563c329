"""Threads, memory, progress and warnings: what a run needs besides arithmetic."""
