"""The general precoder, compiled by numba. It is tested against its readable form.

A table is an array (rows, features) of real packs, each of which holds eight links, UEs or APs.
With B = M/8 blocks of APs, a table of links has K·B rows, a UE's rows together. A table of APs has
B rows, and one of UEs K/8. Spare lanes are links of no strength.
"""
