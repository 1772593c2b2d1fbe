"""`local-net`: a small network on each UE, which corrects the rule by which it decides alone."""
