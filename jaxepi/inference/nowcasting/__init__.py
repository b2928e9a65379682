"""What incomplete counts will come to."""
