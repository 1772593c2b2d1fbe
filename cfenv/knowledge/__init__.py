"""What a policy is shown of the network, and the entries that it is shown in."""
