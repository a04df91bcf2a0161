"""The case study of Hughes and Chen: its figures, and its claims checked by computation."""
