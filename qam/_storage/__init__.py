"""The saved-model file, apart from the classes that live in memory."""
