"""What a part of a model is worth, if the data need not follow its likelihood."""
