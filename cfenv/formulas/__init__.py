"""The readable form of every formula, shared by NumPy and torch.

Arrays have a leading batch axis B, then M APs and K UEs; APs have L antennas and UEs N.
A channel H is (L, N), and vec(H) stacks its columns. Noise power is 1.
`cfenv.kernels` is the compiled form, and is tested against this one.
"""
