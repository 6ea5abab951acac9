"""Targets other than an arm's value, in the paper's general form."""
