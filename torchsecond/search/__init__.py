"""How far to go: line searches, trust regions and damping."""
