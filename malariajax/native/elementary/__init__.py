"""Elementary functions, within a few units in the last place.

The common ones are inline vector code: reduce the argument, sum a Taylor series, and scale back
(Muller 2016, Elementary Functions, chapters 3 and 11). The others call the C library on each entry
of the vector, as the common ones do for rare arguments. Float32 goes through float64.
"""
