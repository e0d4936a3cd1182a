"""Run a model: one hybrid loop, compiled for the native engine and plain for SciPy's."""
