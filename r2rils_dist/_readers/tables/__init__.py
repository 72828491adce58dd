"""What the columns of a table mean, whether it comes as text, as Parquet or as a frame."""
