"""The mean of an outcome that some patients lack, with every patient kept."""
