"""What all parts share: their roles, their base class, and their identity in stored work."""
