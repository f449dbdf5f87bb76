"""What a synopsis's sums are of. A site adds them up, and the asker reads them, so both must mean the same.

A synopsis takes four rounds. In each, a site turns every row into a vector whose norm is at most 1, adds the vectors
up, and adds noise. The asker works out the next round's parameters from the noisy sums so far.

1. Totals: the rows, the outcome's bins, and each feature's counts or moments. They give each feature's centre.
2. Effects: each of a row's terms times its outcome.
3. Products: each term times each other. With the effects they give a regression, and so each patient's score.
4. Cells: the outcome's bins, for each cell of the score, and for each group if patients are to be compared.
"""
