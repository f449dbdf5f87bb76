"""From four sums over the rows to a model of the outcome. The sums may have noise, as a synopsis's do, or none.

The totals say where each feature is centred (totals.py). The effects and the cross-products give a linear regression
(regression.py), and its prediction for a patient is that patient's *score*. A straight line ranks patients well, but
it is no risk: it runs below 0 and above 1. So the last sum counts the outcomes in *bands* of the score (bands.py), and
a smooth *curve* is fitted to those counts (curves.py). fitting.py asks for the four sums in turn.

What the curve gives differs with the kind of outcome, and a *link* holds all that differs (links/). model.py puts the
parts together from the stored sums, and reading.py gives a patient's figures with their intervals.

Noise is met in the same way throughout. Each quantity has a modest prior, and the sums move it as far as their known
error allows. With many rows or no noise, the priors hardly matter.
"""
