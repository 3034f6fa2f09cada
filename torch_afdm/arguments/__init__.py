"""What users pass in: its checks, its parsers, and the errors and warnings about it."""
