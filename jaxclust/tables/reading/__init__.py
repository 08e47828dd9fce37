"""Files as people save them, read into a table without losing or misreading anything silently.

`sources` opens a file, `decoding` and `splitting` turn text into cells, `layout` finds the table
among them, `numbers` and `dates` read the cells, and `roles` and `timeline` say which columns are
data and which label the rows. Nothing here imports JAX.
"""
