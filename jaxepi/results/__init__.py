"""What workflows return: labelled arrays, their summaries, and how they are shown and saved."""
