"""Closed-form coordinate ascent. Steps and letters are those of the paper's Appendix A1."""
