"""Find, whiten and sample any smooth posterior."""
