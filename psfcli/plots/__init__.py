"""Figures. Matplotlib is imported only here, and never through pyplot."""
