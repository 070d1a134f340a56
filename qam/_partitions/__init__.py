"""The rows of a Dask frame, behind the same seam as rows in memory."""
