"""What a fit minimises, how it does so for each loss, and sigma clipping."""
