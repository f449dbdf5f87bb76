"""The HTML page and the plots that the reports of `describe` and `evaluate` share."""
