"""Shared by the methods that fire arrows in bulk. A cohort is a group whose stays end at about the same time."""
