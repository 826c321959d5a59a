"""Dask, xarray, pandas, plots and several devices."""
