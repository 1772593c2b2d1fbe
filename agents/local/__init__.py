"""Networks on each UE that correct `local-rule`: alone (`local-net`), or talking (`team-net`)."""
