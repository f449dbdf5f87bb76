"""A synopsis: making one from the sites' noisy sums, its file, and answering from it. See `fedknn.sums` first."""
