"""How many patients meet some conditions, and who they are: `count`, and the Table 1 of `describe`."""
