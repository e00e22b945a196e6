"""Primitives on components, trees and paths."""
