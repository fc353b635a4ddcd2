"""`framefree paper`: the claims of the method's paper, beside what this product obtains."""
