"""What each command does, apart from `inspect`."""
