"""The sums over rows that a site can be asked for. A site adds them up and the asker reads them, so both use this.

A `Scope` names the outcome and the features. From it a `Layout` follows, which turns rows into numbers: each kind of
feature supplies its inputs and terms (variables.py), and each kind of outcome its bins (bins.py). A `Sum` turns those
into one vector for each row, of bounded length, and the site adds the vectors up. kinds.py lists the kinds of sum.

Nothing here knows which rows are summed, or whether masks or noise are added afterwards. A synopsis is a `Plan`: a
list of sums with noise, in which the asker works out each sum's parameters from the noisy sums before it.

Arrays have a column for each row of the table. Every step works on each column alone, in a fixed order, so that one
row cannot change another's result even by a rounding.
"""
