"""Where rounding ends and error begins. Each is a share of a variance, so units do not matter."""

# How far a covariance may be from symmetric and positive semi-definite.
COVARIANCE = 1e-9

# A measurement with less than this share of its variance unexplained by the others repeats them.
REPEATED_MEASUREMENT = 4e-16

# Likewise for a predicted state, which the smoother then takes to follow from the others.
DEPENDENT_STATE = 4e-15

# Shares of the prior variances to add, in turn, to a posterior that rounding left indefinite.
LIFTS = (1e-15, 1e-12, 1e-8)

# The one absolute figure: a variance below this is about to underflow, and counts as zero.
TINY = 1e-300
