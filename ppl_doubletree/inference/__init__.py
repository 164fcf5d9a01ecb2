"""CAVI, SVI and NUTS behind one signature, their intervals and the cross-check."""
