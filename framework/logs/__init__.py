"""Measurement files, read as people save them."""
