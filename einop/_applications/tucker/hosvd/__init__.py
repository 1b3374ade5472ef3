"""The sequentially truncated higher-order SVD, with a file for each way of reaching the entries."""
