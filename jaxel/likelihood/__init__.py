"""The empirical likelihood of the paper's Appendices A to D."""
