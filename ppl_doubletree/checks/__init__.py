"""Checks of the labels and the answers, before a result is believed. Each finding is a sentence with its mend."""
