"""The paper: which rows win. It does no I/O, and knows nothing of what their outcomes mean."""
