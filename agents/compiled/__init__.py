"""The trained graph networks as policies on the compiled kernels, without torch."""
