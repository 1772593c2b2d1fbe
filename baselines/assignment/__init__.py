"""Classical ways to assign pilots, and to choose the APs that serve each UE."""
