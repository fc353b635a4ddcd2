"""Results for people: as objects, in words, as HTML and as plots.

`judge` turns the evidence's findings into a `Result`, for live runs, records and tables alike. It
words the verdict and the warnings, and asks the criteria for their own clauses.

`fields` holds a result's data alone, `display` puts those into words, and `result` adds the public
methods. Matplotlib is imported only when something is drawn.
"""
