"""Dense tables and vectors, in text, Parquet and plain binary files."""
