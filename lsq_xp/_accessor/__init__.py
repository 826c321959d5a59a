"""The work of the xarray accessor: labelled arguments in, and Datasets out and back."""
