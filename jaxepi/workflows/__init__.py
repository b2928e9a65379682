"""Labelled in, labelled out: what users call, and the parts that those workflows share."""
