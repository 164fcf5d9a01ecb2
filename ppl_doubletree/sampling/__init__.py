"""The methods that end in draws, and the summaries of their draws."""
