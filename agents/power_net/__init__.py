"""The network on links, as a policy for the downlink."""
