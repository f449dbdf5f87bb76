"""Totals: the sites find the winners among themselves, and the asker gets only what they add up to."""
