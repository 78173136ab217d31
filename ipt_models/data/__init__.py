"""From frames and formulas to blocks of clean arrays. The only layer that knows patsy."""
