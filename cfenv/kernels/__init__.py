"""The compiled form of `cfenv.formulas`.

The matrices are too small to vectorise within, so each kernel works on eight APs at once: an
array of `packs` has a leading axis over blocks of eight APs, written M/8 in shapes. Lanes past
the last AP hold zeros and act as dead links. Kernels trust their input and release the GIL.
"""
