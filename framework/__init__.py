from .errors import TraceWarning as TraceWarning
