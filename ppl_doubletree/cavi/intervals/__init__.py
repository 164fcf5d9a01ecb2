"""The correction of mean field's intervals, by linear response."""
