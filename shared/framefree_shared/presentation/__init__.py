"""Results for people: as objects, in words, as HTML and as plots.

`judge` turns the evidence's findings into a `Result`, for live runs, records and tables alike. The
sentences of the verdict and of the warnings come from `reasons`, which asks the criteria for their
own clauses.

`fields` holds a result's data alone. `display` and `plots` read those fields, and `result` adds the
public methods that call them. So imports run one way: fields, then display and plots, then result.
Matplotlib is imported only when something is drawn.
"""
