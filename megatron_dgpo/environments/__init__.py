"""What answers the model between its turns: the user's tools and environment, in text, in worker processes."""
