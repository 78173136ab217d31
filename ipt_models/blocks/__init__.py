"""Sums over blocks of rows, in memory or on Dask. Every pass over the data goes through here."""
