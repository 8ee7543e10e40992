"""What earlier releases stored: old pickle paths, and migrations."""
