"""Starting ranks, joining them, and ending them all when one fails."""
