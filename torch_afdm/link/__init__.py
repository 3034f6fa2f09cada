"""The link from bits to LLRs, with its equalizer, estimator, receivers and code."""
