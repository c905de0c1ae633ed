"""A run folder as a page that follows it, served by a process that only reads the folder."""
