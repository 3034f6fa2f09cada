"""The backward pass of each move that has a compiled one."""
