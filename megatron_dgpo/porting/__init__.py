"""Starting points for a configuration: the shipped recipes, and verl's arguments."""
