"""The Parquet store of replicates, and the performance measures made from it."""
