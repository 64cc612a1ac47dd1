"""Arrays and kernels, rounding, and mathematical programmes."""
