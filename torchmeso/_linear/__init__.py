"""Linear Gaussian systems, which need no cells: recognising one, and the Kalman recursion."""
