"""The trained graph networks, compiled by numba. They need no torch, and are tested against it.

A table is an array (rows, features) of real packs, each of which holds eight links, UEs or APs.
With B = M/8 blocks of APs, a table of links has K·B rows, a UE's rows together. A table of APs has
B rows, and one of UEs K/8. Spare lanes are links of no strength.
"""
