"""Principal components, with their gaps, weights and trends.

Sparse data is made dense a piece at a time for imputing and for trends. A feature is left out if it
has fewer entries than its means, its slope and its loadings take, or if its slope would err by more
than its noise over half the record. Groups with too little in common are sought by growing one from
an ordinary sample, so a weak link between other groups can go unseen.

A trend keeps the scores of up to 32 of its samples. Samples without times must repeat those, to a
thousandth of the largest.
"""
