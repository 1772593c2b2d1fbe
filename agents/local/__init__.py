"""`local-net`, which corrects `local-rule` on each UE, and `team-net`, which corrects that."""
