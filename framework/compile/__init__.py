"""From a model to machine code: trace, differentiate and lower."""
