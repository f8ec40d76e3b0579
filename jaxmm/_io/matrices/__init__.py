"""Named matrices, from MATLAB, NumPy and Matrix Market files, and plants of them."""
