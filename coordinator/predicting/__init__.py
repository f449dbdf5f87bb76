"""Predictions for a whole table of points: reading it, writing the results, and resuming."""
