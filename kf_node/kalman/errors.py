"""What goes wrong when the arguments are valid but the arithmetic is not."""

NOT_FINITE = "the step is not finite: a value is NaN or infinite, or has overflowed"
SINGULAR_S = (
    "S = H P H' + R is not positive definite: R is too small for a measurement "
    "that repeats another, or whose value is already known exactly"
)
INDEFINITE_P = "the updated covariance P is not positive semi-definite"


class NumericalError(ArithmeticError):
    """A step has no usable result. Whatever it was applied to is unchanged."""
