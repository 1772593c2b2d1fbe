"""Reading and writing networks: our own files, other people's, and folders of either.

A file is read in three steps. `containers` or `tables` opens it. `names` says what each variable or
column holds, and `from_arrays` or `from_tables` puts that into our order of axes. `units` then
settles the units, for every format alike.
"""
