"""The backward pass of each region."""
