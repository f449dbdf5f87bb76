"""Adjusting the neighbours' answer for how they differ from the patient.

The nearest patients are not the patient. Around a very sick one most of them are healthier, so their rate is too low.
A model gives levels, such as log-odds, for the patient and for each neighbour. We find the one *shift* of the levels
under which the neighbours' expected outcomes are those observed, and add it to the patient's. This is bias-corrected
matching, as Abadie and Imbens describe it. The model need not be right. Whatever it misses near the patient shows in
the shift, and it only has to carry the answer the short way from the neighbours to the patient.

The neighbours come as *cells*, each with a score and summed bins. A cell can be one neighbour, or all in a band of the
score. adjuster.py does what is the same for every outcome, and a `Shift` holds the rest for each kind.
"""
