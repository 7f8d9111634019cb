"""What users call on functions. Nothing here knows of time."""
