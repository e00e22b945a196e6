"""The demonstration, and the benchmark that users run on their own hardware."""
