"""The studies' figures, from stored arrays. Each module loads Matplotlib."""
