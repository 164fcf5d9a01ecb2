"""Deaths, trees and the scores of an answer. No files, and no torch."""
