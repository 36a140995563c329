"""FITS and side files in; products and provenance out."""
