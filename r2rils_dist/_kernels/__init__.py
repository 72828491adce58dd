"""One block's arithmetic, compiled. This layer knows arrays only.

A *line* is a row or a column of the matrix. A *lane* is one column of a factor, and the biases are one more.
A line's *mass* is the sum of its entries' weights. A factor is padded with lanes of zeros to its *width*.
"""
