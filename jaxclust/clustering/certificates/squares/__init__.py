"""The semidefinite bound on the sum of squares.

The *partition matrix* Z of a partition has 1 / size between the rows of a cluster and zero
elsewhere. The loss is the inner product of Z with half the squared distances.
"""
