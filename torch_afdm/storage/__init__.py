"""Files: atomic writes, versioned formats, text encodings, and what is shipped."""
