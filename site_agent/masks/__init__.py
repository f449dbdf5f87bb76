"""Masks that cancel only in the sum over a whole roster of sites. They know nothing of noise, budgets or ledgers."""
