"""What a question returns: the estimate, its status and intervals, and its file format."""
