"""How robust fits of formats 1 and 2 predict. These rules are frozen, and no new fit is made by them."""
