"""What earlier releases stored: old pickle paths, and migrations."""

VERSION = 2
