"""Plots of plain arrays, in one style. Each module loads Matplotlib, so import it on first use."""
