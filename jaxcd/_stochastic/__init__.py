"""Methods applied along sample averages, and the noise that they leave."""
