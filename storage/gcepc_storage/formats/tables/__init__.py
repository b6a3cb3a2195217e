"""Files that list entries: Matrix Market, delimited text and Parquet."""
