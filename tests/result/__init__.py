"""What a `Fit` tells: statistics, parts of the batch, reports."""
