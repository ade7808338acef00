"""Episodes, log readers and resampling."""
