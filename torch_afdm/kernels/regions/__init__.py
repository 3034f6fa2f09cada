"""The regions on lanes. The package ``regions`` defines what they compute."""
