"""The conventional spline regression, as a band."""
